"""Finding out how a model function uses its data, by building it on altered rows."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from sklfo._runtime.capture import recorded_warnings
from sklfo.adapters._program.arguments import Call
from sklfo.adapters._program.backend import Arrays, Build, Evaluation, Refusal, Strand
from sklfo.adapters._program.curves import USUAL, is_monotone, through
from sklfo.adapters._program.specimen import Specimen, differ
from sklfo.adapters._program.target import Match, observed_values

_N_SLOPES = 5


class Probe(Specimen):
    """A model function, which can be built again on other rows."""

    def __init__(self, call: Call, make_build: Callable[[Call], Build]) -> None:
        super().__init__(make_build(call))
        self.call, self.make_build, self.y = call, make_build, call.rows.y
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

    def sees_values(self, strand: Strand, first: int, rows: range, *, masks: bool = True) -> bool:
        """Whether the distribution of these rows is made from values of y from ``first`` on."""
        n_rows = len(self.y)
        entries = [strand.entry(row, n_rows) for row in rows if strand.has(row, n_rows)]
        for name in {entry.name for entry in entries}:
            term, places = self.terms[name], [e.position for e in entries if e.name == name]
            if term.observed is None or term.observed.shape != term.log_density.shape:
                continue
            builds = [
                build
                for build, found in self._with_later_y_altered(first)
                if build.shapes == self.build.shapes
                and name in found.terms
                and found.terms[name].log_density.shape == term.log_density.shape
            ]
            found = [self.of_constant(name, build) for build in (self.build, *builds)]
            if any(values.shape != term.log_density.shape for values in found):
                continue
            mine, *others = [
                v if strand.axis is None else v.take(places, strand.axis) for v in found
            ]
            for other in others:
                # A mean that is written as y minus its error cancels only up to rounding.
                changed = ~np.isclose(mine, other, 1e-5, 1e-7, equal_nan=True)
                if (changed & (masks | ((mine != 0) & (other != 0)))).any():
                    return True
        return False

    def has_memory(self, strands: Sequence[Strand]) -> bool:
        """Whether anything but their own densities depends on the first half of the values."""
        other, n_rows = self._with_first_half_altered, len(self.y)
        return other is None or bool(self.first_change(other, strands, range(n_rows // 2, n_rows)))

    def counts_rows(self, strands: Sequence[Strand]) -> bool:
        """Whether a row's density depends on its place, as with a trend in ``arange(len(y))``."""
        n_rows = len(self.y)
        order = np.r_[0, np.roll(np.arange(1, n_rows - 1), 1), n_rows - 1][:n_rows]
        return self.minds_order(strands, order)

    def minds_order(self, strands: Sequence[Strand], order: np.ndarray) -> bool:
        found = self.attempt(self.call.on(self.call.rows.take(order)))
        if found is None or any(strand.length != len(order) for strand in strands):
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

    @np.errstate(all="ignore")
    def residual_match(self, strand: Strand) -> Match | None:
        """A strand that observes a constant times a curve of y, minus things that come before."""
        n_rows, width = len(self.y), self.y[:1].size
        observed = observed_values(strand, self.evaluation.terms)
        if observed is None or observed.shape[1] != width:
            return None
        first, other = n_rows - strand.length, _other_values(self.y)
        known = np.flatnonzero(~np.isnan(self.y.reshape(n_rows, -1)).any(axis=1))
        known, changes = known[known >= first], []
        rows = known[np.linspace(0, len(known) - 1, _N_SLOPES).astype(int)]
        for number, row in enumerate(rows):
            y, base = self.y.copy(), self.evaluations[number % 2]
            y[row] = other[row]
            found = self.attempt(self.call.with_y(y), self.points[number % 2])
            values = [observed_values(strand, e.terms) for e in (base, found[1] if found else base)]
            if values[0] is None or values[1] is None:
                return None
            changes.append((values[1] - values[0])[row - first])
            if not np.all(np.abs(changes[-1]) > 0):
                return None
        for curve in USUAL:
            steps = curve.forward(1.0 * other[rows]) - curve.forward(1.0 * self.y[rows])
            slopes = np.array(changes) / steps.reshape(len(rows), -1)
            if np.allclose(slopes, slopes[0], 1e-6, 0) and np.all(np.abs(np.log(slopes**2)) < 700):
                columns = tuple(range(width))
                return Match(strand, first, columns, slopes[0], curve=curve, residual=True)
        return None

    def curve_match(self, strand: Strand) -> Match | None:
        """A strand that observes any smooth monotone curve of y. The function shows its slopes."""
        observed, elsewhere = (observed_values(strand, terms) for terms in self.at_points)
        y, step = self.y[-strand.length :], 1e-5 * (np.abs(self.y) + 1e-3 * np.nanstd(self.y))
        if observed is None or differ(observed, elsewhere) or observed.shape != (y.size, 1):
            return None
        if not is_monotone(y, observed[:, 0]) or self.terms[strand.names[0]].discrete:
            return None
        nudged = [self.attempt(self.call.with_y(self.y + sign * step)) for sign in (-1, 1)]
        low, high = (found and observed_values(strand, found[1].terms) for found in nudged)
        if low is None or high is None or not np.allclose(high - observed, observed - low, 1e-2, 0):
            return None
        curve = through(y, observed[:, 0], (high - low)[:, 0] / (2 * step[-len(y) :]))
        return Match(strand, len(self.y) - len(y), (0,), curve=curve)

    @cached_property
    def _with_first_half_altered(self) -> Evaluation | None:
        half, y = len(self.y) // 2, self.y.copy()
        y[:half] = _other_values(self.y)[:half]
        found = self.attempt(self.call.with_y(y)) if differ(y, self.y) else None
        return found[1] if found else None

    def _with_later_y_altered(self, n_known: int) -> list[tuple[Build, Evaluation]]:
        """Low values, then high ones. Those set a new record, if the model's support allows."""
        if n_known not in self._altered:
            y, self._altered[n_known] = self.y, []
            least, high = np.fmin.reduce(y), np.fmax.reduce(y)
            low = np.fmin.reduce(y[: n_known or None])
            for choices in ([low], [2 * high - least + 1, high]):
                for value in choices:
                    altered = y.copy()
                    altered[n_known:] = value + 0 * y[n_known:]  # what is missing stays so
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


def _other_values(y: np.ndarray) -> np.ndarray:
    """For each row another value that y takes, and so one that the model allows."""
    return np.where(y >= np.nanmean(y, axis=0), np.fmin.reduce(y), np.fmax.reduce(y)) + 0 * y


def _fitted_into(build: Build, point: Arrays) -> Arrays:
    """The same point, with parameters that grow with the series cut to this build's size."""
    cut = {
        name: point[name][tuple(map(slice, shape))]
        for name, shape in build.shapes.items()
        if name in point and point[name].ndim == len(shape)
    }
    cut = {name: np.asarray(v) for name, v in cut.items() if v.shape == build.shapes[name]}
    return cut if len(cut) == len(build.shapes) else build.typical_point() | cut
