"""Finding out how a model function uses its data, by building it on altered rows."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from sklfo._runtime.capture import recorded_warnings
from sklfo.adapters._program.arguments import Call
from sklfo.adapters._program.backend import Arrays, Build, Evaluation, Refusal, Strand
from sklfo.adapters._program.target import Match, observed_values

_JITTERS = (0.5, 0.5, 0.1, 1.5, 1.5, 0.01)
_N_SLOPES = 5


def probe_point(build: Build, seed: int = 0) -> tuple[Arrays, Evaluation]:
    """A point without zeros to hide anything, where as much as possible has a finite density."""
    rng, typical, tried = np.random.default_rng(seed), build.typical_point(), []
    for size in _JITTERS:
        point = {
            name: value + rng.uniform(-size, size, value.shape)
            if value.dtype.kind == "f"
            else value
            for name, value in typical.items()
        }
        found = build.evaluate(point)
        densities = [*found.priors.values(), *(term.log_density for term in found.terms.values())]
        tried.append((sum(np.sum(~np.isfinite(values)) for values in densities), point, found))
        if not tried[-1][0]:
            break
    return min(tried, key=lambda one: one[0])[1:]


class Probe:
    """A model function on its real rows, evaluated at one point."""

    def __init__(self, call: Call, make_build: Callable[[Call], Build]) -> None:
        self.call, self.make_build, self.y = call, make_build, call.rows.y
        self.build = make_build(call)
        self.point, self.evaluation = probe_point(self.build)
        self._altered: dict[int, list[tuple[Build, Evaluation]]] = {}

    def attempt(self, call: Call, point: Arrays | None = None) -> tuple[Build, Evaluation] | None:
        """The model on other data; None if the function cannot take them."""
        try:
            with recorded_warnings(), np.errstate(all="ignore"):
                build = self.make_build(call)
                return build, build.evaluate(_fitted_into(build, point or self.point))
        except Exception:
            return None

    def on_first(self, n_rows: int) -> tuple[Build, Evaluation] | None:
        return self.attempt(self.call.on(self.call.rows.take(slice(0, n_rows))))

    def first_change(
        self, other: Evaluation, strands: Sequence[Strand], rows: range, skip: Sequence[str] = ()
    ) -> str | None:
        """A prior, a term without rows, or a strand's entry for these rows that differs."""
        mine, n_rows = self.evaluation, len(self.y)
        for name, values in mine.priors.items():
            if name not in skip and differ(values, other.priors.get(name)):
                return name
        in_strands = {name for strand in strands for name in strand.names} | set(skip)
        for name, term in mine.terms.items():
            theirs = other.terms[name].log_density if name in other.terms else None
            if name not in in_strands and differ(term.log_density, theirs):
                return name
        for strand in strands:
            first = n_rows - strand.length
            for row in range(max(rows.start, first), rows.stop):
                name, axis, position = strand.entry(row, n_rows)
                pair = [one.terms[name].log_density for one in (mine, other) if name in one.terms]
                if axis is not None:
                    pair = [v.take(position, axis) for v in pair if v.shape[axis] > position]
                if len(pair) < 2 or differ(*pair):
                    return name
        return None

    def prior_from_later_y(
        self, strands: Sequence[Strand], n_known: int, skip: Sequence[str]
    ) -> str | None:
        """A parameter whose prior depends on later y. If a row's density does, that is refused."""
        found = None
        for _, evaluation in self._with_later_y_altered(n_known):
            priors = self.evaluation.priors
            if name := self.first_change(evaluation, strands, range(n_known), [*skip, *priors]):
                raise Refusal(looks_ahead(f"the density of {name!r} for the first {n_known} rows"))
            found = found or self.first_change(evaluation, strands, range(0), skip)
        return found

    def sees_own_value(self, strand: Strand, row: int) -> bool:
        """Whether a row's distribution is made from the value that it is to predict."""
        n_rows = len(self.y)
        if not n_rows - strand.length <= row < n_rows:
            return False
        name, axis, position = strand.entry(row, n_rows)
        term = self.evaluation.terms[name]
        if term.observed is None or term.observed.shape != term.log_density.shape:
            return False
        builds = [
            build
            for build, found in self._with_later_y_altered(row)
            if build.shapes == self.build.shapes
            and name in found.terms
            and found.terms[name].log_density.shape == term.log_density.shape
        ]
        found = [one.density_of_constant(name, self.point) for one in (self.build, *builds)]
        if any(values.shape != term.log_density.shape for values in found):
            return False
        mine, *others = [one if axis is None else one.take(position, axis) for one in found]
        # A mean that is written as y minus its error cancels only up to rounding.
        return any(not np.allclose(mine, other, 1e-5, 1e-7, equal_nan=True) for other in others)

    def has_memory(self, strands: Sequence[Strand]) -> bool:
        """Whether anything but their own densities depends on the first half of the values."""
        other, n_rows = self._with_first_half_altered, len(self.y)
        return other is None or bool(self.first_change(other, strands, range(n_rows // 2, n_rows)))

    def counts_rows(self, strands: Sequence[Strand]) -> bool:
        """Whether a row's density depends on its place, as with a trend in ``arange(len(y))``."""
        n_rows = len(self.y)
        order = np.r_[0, np.roll(np.arange(1, n_rows - 1), 1), n_rows - 1][:n_rows]
        found = self.attempt(self.call.on(self.call.rows.take(order)))
        if found is None or any(strand.length != n_rows for strand in strands):
            return True
        mine, theirs = (
            {n: t.log_density for n, t in e.terms.items()} for e in (self.evaluation, found[1])
        )
        if any(name not in theirs or theirs[name].shape != mine[name].shape for name in mine):
            return True
        return any(differ(strand.gather(mine)[order], strand.gather(theirs)) for strand in strands)

    def responds_to_y(self, names: Sequence[str]) -> bool:
        """False only if these terms are seen to ignore y."""

        def changed(other: Evaluation) -> bool:
            mine = self.evaluation.terms
            return any(
                name not in other.terms
                or not np.isfinite(mine[name].log_density).all()
                or differ(mine[name].log_density, other.terms[name].log_density)
                for name in names
            )

        first = self._with_first_half_altered
        if first is None or changed(first):
            return True
        everywhere = self.attempt(self.call.with_y(_other_values(self.y)))
        return everywhere is None or changed(everywhere[1])

    def residual_match(self, strand: Strand) -> Match | None:
        """A strand that observes a constant times y, minus things that come before it."""
        n_rows, width = len(self.y), self.y[:1].size
        observed = observed_values(strand, self.evaluation.terms)
        if observed is None or observed.shape[1] != width:
            return None
        first, slopes = n_rows - strand.length, []
        for number, row in enumerate(np.linspace(max(first, 0), n_rows - 1, _N_SLOPES).astype(int)):
            point, base = self._second_point if number % 2 else (self.point, self.evaluation)
            y = self.y.copy()
            y[row] = _other_values(self.y)[row]
            found = self.attempt(self.call.with_y(y), point)
            values = [observed_values(strand, e.terms) for e in (base, found[1] if found else base)]
            if values[0] is None or values[1] is None:
                return None
            with np.errstate(all="ignore"):
                slopes.append((values[1] - values[0])[row - first] / (1.0 * y[row] - self.y[row]))
            if not np.all(np.abs(slopes[-1]) > 0) or not np.allclose(
                slopes[-1], slopes[0], 1e-6, 0
            ):
                return None
        discrete = self.evaluation.terms[strand.names[0]].discrete
        return Match(strand, first, tuple(range(width)), slopes[0], None, discrete)

    @cached_property
    def _with_first_half_altered(self) -> Evaluation | None:
        half, y = len(self.y) // 2, self.y.copy()
        y[:half] = _other_values(self.y)[:half]
        found = self.attempt(self.call.with_y(y)) if differ(y, self.y) else None
        return found[1] if found else None

    @cached_property
    def _second_point(self) -> tuple[Arrays, Evaluation]:
        return probe_point(self.build, seed=1)

    def _with_later_y_altered(self, n_known: int) -> list[tuple[Build, Evaluation]]:
        """Low values, then high ones. Those set a new record, if the model's support allows."""
        if n_known not in self._altered:
            y, self._altered[n_known] = self.y, []
            low, high = y[: n_known or None].min(axis=0), y.max(axis=0)
            for choices in ([low], [high + np.ptp(y, axis=0) + 1, high]):
                for value in choices:
                    altered = y.copy()
                    altered[n_known:] = value
                    if found := self.attempt(self.call.with_y(altered)):
                        self._altered[n_known].append(found)
                        break
        return self._altered[n_known]


def looks_ahead(what: str) -> str:
    return (
        f"The model looks ahead: {what} changes with later values of y. Usually the function takes "
        "the mean, spread or maximum of y. Use fixed constants, or take them from rows before the "
        "first origin. Or vouch for the constants, and pass the built model: a pm.Model, or for "
        "NumPyro lambda: model(all the data)."
    )


def differ(one: np.ndarray, other: np.ndarray | None) -> bool:
    if other is None or np.shape(one) != np.shape(other):
        return True
    return not np.allclose(one, other, 1e-9, 1e-9, equal_nan=True)


def _other_values(y: np.ndarray) -> np.ndarray:
    """For each row another value that y takes, and so one that the model allows."""
    return np.where(y >= y.mean(axis=0), y.min(axis=0), y.max(axis=0))


def _fitted_into(build: Build, point: Arrays) -> Arrays:
    """The same point, with parameters that grow with the series cut to this build's size."""
    cut = {
        name: point[name][tuple(map(slice, shape))]
        for name, shape in build.shapes.items()
        if name in point and point[name].ndim == len(shape)
    }
    cut = {name: np.asarray(v) for name, v in cut.items() if v.shape == build.shapes[name]}
    return cut if len(cut) == len(build.shapes) else build.typical_point() | cut
