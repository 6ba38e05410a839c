"""A model on its real rows at two points, and the checks that we read it rightly there."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import product
from typing import Any

import numpy as np

from sklfo._runtime.capture import recorded_warnings
from sklfo.adapters._program import quadrature
from sklfo.adapters._program.backend import (
    TEMPERING,
    Arrays,
    Build,
    Entry,
    Evaluation,
    Program,
    Refusal,
    Strand,
    Term,
)
from sklfo.adapters._program.target import Match, live_entries

_JITTERS = (0.5, 0.5, 0.1, 1.5, 1.5, 0.01)
_VALUES_PER_CALL = 2**20
_N_TRIED_DRAWS, _MAX_DISTANCE = 2000, 0.08  # chance alone passes this once in 10**10


class Specimen:
    """``terms`` has NaN for each observed value that a mask switches off."""

    def __init__(self, build: Build) -> None:
        self.build = build
        self.points, self.evaluations = zip(*(_tried(build, seed) for seed in (0, 1)), strict=True)
        self.point, self.evaluation = self.points[0], self.evaluations[0]
        self.at_points = [
            {name: self._masked(name, term) for name, term in found.terms.items()}
            for found in self.evaluations
        ]
        self.terms = self.at_points[0]
        self._verified: dict[tuple[str, ...], list[str]] = {}

    def verify(self, matches: Sequence[Match], y: np.ndarray, lags: bool = True) -> list[str]:
        """Refuse a model that we would score wrongly. Returns notes on what stayed unchecked."""
        if (names := tuple(match.name for match in matches)) not in self._verified:
            with recorded_warnings(), np.errstate(all="ignore"):
                self._require_same_total()
                doubtful = self._unverified(matches, y, lags)
            self._verified[names] = [
                f"{name!r} was taken to be a density of y with all its constants, unchecked."
                for name in doubtful
            ]
        return self._verified[names]

    @np.errstate(all="ignore")
    def log_jacobians(self, match: Match, y: np.ndarray) -> np.ndarray:
        """For each entry of the match, whose values are ``y``. Probabilities take none."""
        logs = np.log(np.abs(match.scale * match.curve.slope(y)))
        if self.terms[match.name].discrete or not logs[~np.isnan(y)].any():
            return np.zeros(len(y))
        logs[np.isnan(y) | ~live_entries(match.strand, self.terms, y.shape[1])] = 0
        logs[match.strand.gather({n: self._probabilities(n) for n in match.strand.names})] = 0
        if not np.isfinite(logs).all():
            raise Refusal(
                f"{match.name!r} observes a curve of y that is flat or vertical at y = "
                f"{y[~np.isfinite(logs)][0]:g}, so y has no density there. Shift the curve, as "
                "log1p does, or give that value a probability of its own, as a hurdle model does."
            )
        return logs.sum(axis=1)

    def of_constant(self, name: str, build: Build | None = None) -> np.ndarray:
        """The log density of a value that nearly every distribution allows."""
        term = self.evaluation.terms[name]
        values = np.full((1, *np.shape(term.observed)), 1 if term.discrete else 0.5)
        return (build or self.build).density_at(name, self.point, values)[0]

    def links_rows(self, match: Match) -> bool:
        """Whether its own density takes later entries given earlier ones, as a joint one does."""
        if match.potential or match.strand.axis is None:
            return False
        real = self._values(match.name)
        other, half = real.copy(), match.strand.length // 2
        first = np.moveaxis(other, match.strand.axis, 0)[:half]
        first[:] = np.where(first > real.mean(), real.min(), real.max())
        found = self.build.density_at(match.name, self.point, np.stack([real, other]))
        return differ(*match.strand.gather({match.name: found}, 1)[:, half:])

    @np.errstate(all="ignore")
    def draw_fault(self, match: Match, program: Program) -> str | None:
        """Why the draws of its last entry are not from the density that is scored."""
        name = match.strand.names[-1]
        if (index := next(iter(self._tried_entries(match.strand)), None)) is None:
            return None
        real, axis, term = self._values(name), match.strand.axis, self.terms[name]
        tails = quadrature.is_tail(partial(self.build.density_at, name, self.point), real)
        if not term.discrete and tails[~np.isnan(np.asarray(term.observed))].any():
            return "some of its rows are censored, and its draws are not"
        entry = Entry(name, axis, 0 if axis is None else index[axis])
        shape, within = ([v for k, v in enumerate(one) if k != axis] for one in (real.shape, index))
        for point in self.points:
            density = self._of_entry(name, index, point)
            table = quadrature.tabulated(density, real, term.discrete, -np.inf)
            if not table.is_whole:
                return None
            many = {key: np.repeat(value[None], _N_TRIED_DRAWS, 0) for key, value in point.items()}
            drawn = program.draw(many, entry, 0)[0].reshape(_N_TRIED_DRAWS, *shape)[:, *within]
            # Samplers lose precision at absurd parameters, which a fit will never have.
            absurd = not np.abs(drawn).max() < 1e4 * (1 + np.abs(real).max())
            if absurd or quadrature.distance(table, drawn) < _MAX_DISTANCE:
                return None
        return "its draws do not follow its log density"

    def _masked(self, name: str, term: Term) -> Term:
        zero = term.log_density == 0
        if term.observed is None or not zero.any():
            return term
        other = self.build.density_at(name, self.point, self._values(name)[None] + 1)[0]
        void = zero & (other == 0) if other.shape == zero.shape else zero
        void = void.reshape(void.shape + (1,) * (term.observed.ndim - void.ndim))
        fits = void.size <= term.observed.size
        return term._replace(observed=np.where(void, np.nan, term.observed)) if fits else term

    def _values(self, name: str) -> np.ndarray:
        values = np.asarray(self.evaluation.terms[name].observed, dtype=float)
        return np.where(np.isnan(values), np.fmin.reduce(values, axis=None), values)

    def _probabilities(self, name: str) -> np.ndarray:
        """Which entries of a continuous variable are point masses or tail areas."""
        real = self._values(name)
        found = np.zeros(real.shape, dtype=bool)
        for point in self.points if self.terms[name].log_density.shape == real.shape else ():
            density = partial(self.build.density_at, name, point)
            found |= quadrature.jumps(density, real) | quadrature.is_tail(density, real)
        return found & ~np.isnan(np.asarray(self.terms[name].observed, dtype=float))

    def _require_same_total(self) -> None:
        for point, found in zip(self.points, self.evaluations, strict=True):
            ours = found.priors | {name: term.log_density for name, term in found.terms.items()}
            for name, theirs in self.build.own_densities(point).items():
                total = np.sum(ours[name]) + np.sum(ours.get(name + TEMPERING, 0))
                if np.isfinite(theirs) and not np.isclose(total, theirs, 1e-4, 1e-4):
                    raise Refusal(
                        f"sklfo cannot read the density of {name!r}: split into rows it adds up to "
                        f"{total:.6g}, where the library has {theirs:.6g}. Write it with the "
                        "library's own distributions and operations, or use FunctionEstimator."
                    )

    def _unverified(self, matches: Sequence[Match], y: np.ndarray, lags: bool) -> list[str]:
        """The library's own distributions are normalised. Others are integrated in two rows."""
        if any(match.potential for match in matches):
            live = [live_entries(m.strand, self.terms, 1)[-len(y) // 2 :].all() for m in matches]
            bare = [match.name for match in matches if self.terms[match.name].observed is None]
            return [] if all(live) and self._verify_potentials(matches, y, lags) else bare
        doubtful = []
        for strand in (match.strand for match in matches if self.terms[match.name].handwritten):
            name, indices = strand.names[-1], self._tried_entries(strand)
            real = self._values(name)
            if not (real == real.round()).all() and self._probabilities(name).any():
                indices = []
            rows = ((partial(self._of_entry, name, index), real[index]) for index in indices)
            if not sum(self._require_normalised(name, *row, real) for row in rows):
                doubtful.append(name)
        return doubtful

    def _verify_potentials(self, matches: Sequence[Match], y: np.ndarray, lags: bool) -> bool:
        """They have no values of their own, so the function is given other values of y."""
        names, y = [name for match in matches for name in match.strand.names], 1.0 * y
        if y.ndim > 1 or np.isnan(y).any() or not all(m.potential or m.exact for m in matches):
            return False
        rows, others = [-1] if lags else [-1, -len(y) // 2], {}
        try:
            totals = self.build.totals_given_y(names)
            if (y != y.round()).any() and quadrature.jumps(partial(totals, self.point), y):
                return False
            for (point, found), row in product(
                zip(self.points, self.evaluations, strict=True), rows
            ):
                densities = {name: found.terms[name].log_density for name in names}
                own = sum(match.strand.gather(densities)[row].sum() for match in matches)
                others[id(point), row] = totals(point, y[None])[0] - own
        except Exception:  # a built model, one total for all rows, or a function that needs NumPy
            return False

        def of_row(row: int, point: Arrays) -> quadrature.LogDensity:
            return _varying(lambda ys: totals(point, ys) - others[id(point), row], y, (row,))

        checked = (self._require_normalised(names[0], partial(of_row, r), y[r], y) for r in rows)
        return np.abs(list(others.values())).max() < 1e11 and sum(checked) > 0

    def _require_normalised(
        self, name: str, at: Callable[[Arrays], quadrature.LogDensity], own: Any, data: np.ndarray
    ) -> bool:
        """Of the row whose value is ``own``. False if there is no telling."""
        densities, whole = [at(point) for point in self.points], (data == data.round()).all()
        if any(not one(own[None]) > -1e12 or quadrature.is_tail(one, own) for one in densities):
            return False
        if (total := quadrature.total_unless_one(densities, data, bool(whole))) is not None:
            raise Refusal(
                f"{name!r} is not a normalised density: over all values that a row could take, it "
                f"adds up to {total:.3g} and not 1, so its scores could not be compared with "
                "another model's. Give it all its constants, no weights, and a log density of -inf "
                "wherever a value is impossible."
            )
        return True

    def _tried_entries(self, strand: Strand) -> list[tuple[int, ...]]:
        """Of the last row and a middle one. Each is its row's first, which is given no other."""
        density, observed = self.terms[strand.names[-1]][:2]
        if observed is None or density.shape != observed.shape or np.isnan(observed).all():
            return []
        live = np.argwhere(~np.isnan(observed))
        firsts = (
            [0] if strand.axis is None else np.unique(live[:, strand.axis], return_index=True)[1]
        )
        return [tuple(live[firsts[place]]) for place in (-1, len(firsts) // 2)]

    def _of_entry(self, name: str, index: tuple[int, ...], point: Arrays) -> quadrature.LogDensity:
        def density(values: np.ndarray) -> np.ndarray:
            return self.build.density_at(name, point, values)[np.index_exp[:] + index]

        return _varying(density, self._values(name), index)


def _varying(
    density: quadrature.LogDensity, real: np.ndarray, index: tuple[int, ...]
) -> quadrature.LogDensity:
    """A function of whole arrays, as one of a single entry."""

    def of_chunk(values: np.ndarray) -> np.ndarray:
        arrays = np.repeat(real[None], len(values), axis=0)
        arrays[np.index_exp[:] + index] = values
        return density(arrays)

    def of_entry(values: np.ndarray) -> np.ndarray:
        n_chunks = min(len(values), 1 + len(values) * real.size // _VALUES_PER_CALL)
        return np.concatenate([of_chunk(one) for one in np.array_split(values, n_chunks)])

    return of_entry


def _tried(build: Build, seed: int) -> tuple[Arrays, Evaluation]:
    """A point without zeros to hide anything, where as much as possible has a finite density."""
    rng, typical, tried = np.random.default_rng(seed), build.typical_point(), []
    for size in _JITTERS:
        point = {
            name: np.asarray(x + rng.uniform(-size, size, x.shape)) if x.dtype.kind == "f" else x
            for name, x in typical.items()
        }
        found = build.evaluate(point)
        densities = [*found.priors.values(), *(term.log_density for term in found.terms.values())]
        tried.append((sum(np.sum(~np.isfinite(values)) for values in densities), point, found))
        if not tried[-1][0]:
            break
    return min(tried, key=lambda one: one[0])[1:]


def differ(one: np.ndarray, other: np.ndarray | None) -> bool:
    if other is None or np.shape(one) != np.shape(other):
        return True
    return not np.allclose(one, other, 1e-9, 1e-9, equal_nan=True)
