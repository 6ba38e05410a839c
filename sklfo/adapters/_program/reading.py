"""A model that has been lined up with y: its draws' densities and forecasts, by row of y."""

import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sklfo._checks import MAX_MATRIX_SIZE
from sklfo._runtime.seeds import derive
from sklfo.adapters._chains import Chains, Sampling
from sklfo.adapters._program.backend import Arrays, Layout, Program, Refusal, Shapes, Strand
from sklfo.adapters._program.layouts import without_missing
from sklfo.adapters._program.specimen import Specimen
from sklfo.adapters._program.states import Steps
from sklfo.adapters._program.target import Match, live_entries
from sklfo.adapters._states.filters import Filters

_VALUES_PER_CALL = 2**22
_AGREE = "Let it draw what y records, as its log density describes it, or keep to the ELPD."


class Densities(NamedTuple):
    """For one set of draws. The first two have shape ``(n_draws, n_rows)``."""

    target: np.ndarray
    side: np.ndarray | None
    prior: np.ndarray


@dataclass
class Reading:
    """Rows count from the first row of y, which is row ``offset`` of the model."""

    program: Program
    layout: Layout
    specimen: Specimen
    matches: Sequence[Match]
    y: np.ndarray  # on the user's scale, for every row of the model
    offset: int = 0
    built: bool = False
    dependent: bool = True  # on earlier values of y
    counts_rows: bool = True  # so that leaving a row out changes the others
    notes: Sequence[str] = ()
    takes_constants: bool = False
    reweighting_obstacle: str | None = None
    steps: Steps | None = None
    looks_across: Callable[[range], bool] = bool  # whether these rows take each other's values
    lock: threading.RLock = field(default_factory=threading.RLock)  # compiled code keeps state
    _apart: dict[range, bool] = field(default_factory=dict)

    @property
    def n_rows(self) -> int:
        return self.layout.n_rows - self.offset

    @property
    def shapes(self) -> Shapes:
        return self.specimen.build.shapes

    @property
    def states(self) -> Steps | None:
        return self.steps if self.layout.growing else None

    @property
    def movable(self) -> bool:
        """Discrete parameters cannot be moved, and nor can draws whose prior changes by fit."""
        continuous = all(value.dtype.kind == "f" for value in self.specimen.point.values())
        return continuous and self.reweighting_obstacle is None

    @property
    def signature(self) -> tuple[Shapes, list[str]]:
        """The log densities at one point, rounded so that other processes get the same."""
        found = without_missing(self.specimen.evaluation, self.layout)
        return self.shapes, [f"{name} {np.sum(values):.8g}" for name, values in found.items()]

    @property
    def stepwise(self) -> bool:
        with self.lock:
            return self.steps is not None and self.steps.stepper is not None

    @property
    def filtered(self) -> bool:
        return self.states is not None and self.stepwise

    @cached_property
    def log_jacobians(self) -> np.ndarray:
        """For each row, what takes its density to the scale of y."""
        found = np.zeros(self.layout.n_rows)
        y = np.where(self.layout.gaps, np.nan, self.y.reshape(len(found), -1))
        for match in self.matches:
            rows = match.strand.row_numbers(len(y)).clip(0)
            np.add.at(found, rows, self.specimen.log_jacobians(match, y[rows][:, match.columns]))
        return np.pad(found, (max(-self.offset, 0), 0))[max(self.offset, 0) :]

    def require_terms(self, y: np.ndarray, first: int) -> None:
        """Each value of y from row ``first`` on must have a term, or it would score 0."""
        _ = self.log_jacobians  # which refuses a curve without a slope
        lacking = ~np.isnan(y.reshape(len(y), -1))
        for match in self.matches:
            rows = match.strand.row_numbers(self.layout.n_rows) - self.offset
            live = np.ones((len(rows), len(match.columns)), dtype=bool)
            if match.strand in self.layout.target:
                live = live_entries(match.strand, self.specimen.terms, len(match.columns))
            inside = (rows >= 0) & (rows < len(y))
            lacking[np.ix_(rows[inside], match.columns)] &= ~live[inside]
        if len(rows := first + np.flatnonzero(lacking[first:].any(axis=1))):
            raise Refusal(
                f"{self.matches[0].name!r} gives no density to {len(rows)} of the rows to score, "
                f"from row {rows[0]} on, so they would score 0. If the model only conditions on "
                "them, raise min_train_size. If a mask leaves them out, put NaN in y there, or "
                "name every term that makes up the likelihood in target=[...]."
            )

    @cached_property
    def draw_obstacle(self) -> str | None:
        for match in (match for match in self.matches if match.potential):
            return (
                f"{match.name!r} is scored as a bare log density, from which no forecast can be "
                "drawn. Observe y with a distribution that has one entry per row, or keep to the "
                "ELPD."
            )
        for match in (match for match in self.matches if not match.curve.inverse):
            return (
                f"{match.name!r} observes a curve of y that sklfo cannot invert. Let it observe y, "
                "and give the curve and its inverse to TransformedTargetRegressor."
            )
        with self.lock:
            if obstacle := self.program.draw_obstacle():
                return obstacle
            for match in self.matches:
                if fault := self.specimen.draw_fault(match, self.program):
                    return f"No forecast of {match.name!r} can be made, since {fault}. {_AGREE}"
        return None

    def apart(self, rows: range) -> bool:
        """Whether each of these rows, which share a time step, can be drawn without the others."""
        with self.lock:
            if rows not in self._apart:
                linked = self.looks_across(rows) or any(map(self.specimen.links_rows, self.matches))
                # A built model's graphs may slice its data, and are followed wherever they can be.
                self._apart[rows] = not (linked or (self.built and not self.program.lag_obstacle()))
            return self._apart[rows]

    def filters(self, points: Arrays, origin: int, n_particles: int) -> Filters:
        assert self.steps is not None and self.steps.stepper is not None
        with self.lock:
            constrained = self.program.constrained(points)
        return Filters(self.steps.stepper, constrained, max(origin + self.offset, 0), n_particles)

    def rescaled(self, paths: np.ndarray, convert: Callable[..., np.ndarray]) -> np.ndarray:
        """To or from the scale on which a built model observes y."""
        flat = paths.reshape(*paths.shape[:2], -1)
        for match in self.matches if self.built else ():
            flat[..., list(match.columns)] = convert(match, flat[..., list(match.columns)])
        return flat.reshape(paths.shape)

    def holds(self, y: np.ndarray, first: int) -> bool:
        """Whether these are the model's values from row ``first`` on."""
        start = first + self.offset
        mine, theirs = self.y[max(start, 0) : start + len(y)], y[max(-start, 0) :]
        if mine.shape != theirs.shape or not self.built:
            return np.array_equal(mine, theirs, equal_nan=True)
        slack = 1e-5 * np.nanmax(np.abs(self.y - np.nanmean(self.y, axis=0)))
        return not (np.abs(mine - theirs) > slack + 1e-6 * np.abs(theirs)).any()

    def sample(self, first: int, stop: int, sampling: Sampling, seed: int) -> Chains:
        # Rows of a built model that come before y are data that a run must not use.
        with self.lock:
            if stop < self.n_rows:
                _ = self.filtered  # which keeps future states out of the fit
            from_start = not first and self.matches[0].first_row >= 0
            start = 0 if from_start else max(first + self.offset, 0)
            rows = range(start, max(stop + self.offset, 0))
            return self.program.sample(rows, sampling, seed)

    def densities(self, points: Arrays, n_draws: int) -> Densities:
        n_rows = self.layout.n_rows
        if n_draws * n_rows > MAX_MATRIX_SIZE:
            raise ValueError(too_large(n_draws, n_rows))
        size, parts = max(1, _VALUES_PER_CALL // n_rows), []
        for first in range(0, n_draws, size):
            with self.lock:
                chunk = {name: values[first : first + size] for name, values in points.items()}
                entries, prior = self.program.log_densities(chunk)
            entries |= {n: np.where(gone, 0, entries[n]) for n, gone in self.layout.missing.items()}
            strands = (self.layout.target, self.layout.side)
            parts.append([*(self._by_row(one, entries, len(prior)) for one in strands), prior])
        target, side, prior = (np.concatenate(column) for column in zip(*parts, strict=True))
        target += self.log_jacobians
        return Densities(target, side if self.layout.side else None, prior)

    def paths(self, points: Arrays, start: int, stop: int, seed: int, *, lags: bool) -> np.ndarray:
        """Simulated rows. With ``lags``, each follows the simulated ones and not the real ones."""
        n_draws, n_rows = len(next(iter(points.values()))), self.layout.n_rows
        real = self.y.reshape(n_rows, -1)
        paths = np.full((n_draws, stop - start, real.shape[1]), np.nan)
        for lead, row in enumerate(range(start + self.offset, stop + self.offset)):
            own = None
            if lags and lead:
                own = np.repeat(real[None].astype(float), n_draws, axis=0)
                own[:, row - lead : row] = paths[:, :lead]
                own = np.where(self.layout.gaps, real, own)
                own = self.rescaled(own, Match.to_observed).reshape(n_draws, *self.y.shape)
            for number, match in enumerate(self.matches):
                if not match.strand.has(row, n_rows):  # the model only conditions on this row
                    continue
                entry, columns = match.strand.entry(row, n_rows), list(match.columns)
                with self.lock:
                    values = self.program.draw(points, entry, derive(seed, row, number), own)
                drawn, observed = (np.reshape(v, (-1, len(columns))) for v in values)
                if match.residual:
                    drawn = drawn - observed + match.to_observed(real[row, columns])
                # Where masks share the rows out, the first draw stands until its owner's comes.
                own_row = self._live[number][entry.position] | np.isnan(paths[:, lead, columns])
                drawn = np.where(own_row, match.from_observed(drawn), paths[:, lead, columns])
                paths[:, lead, columns] = drawn
        return paths.reshape(n_draws, stop - start, *self.y.shape[1:])

    @cached_property
    def _live(self) -> list[np.ndarray]:
        return [live_entries(m.strand, self.specimen.terms, len(m.columns)) for m in self.matches]

    def _by_row(self, strands: Sequence[Strand], entries: Arrays, n_draws: int) -> np.ndarray:
        totals = np.zeros((n_draws, self.n_rows if strands else 0))
        for strand in strands:
            with np.errstate(invalid="ignore"):
                values = strand.gather(entries, n_leading=1).sum(axis=2)
                if strand.places:
                    totals[:, list(strand.places)] += values
                    continue
                totals[:, -strand.length :] += values[:, -self.n_rows :]
                if self.matches[0].first_row >= 0:  # entries ahead of y come with its first row
                    totals[:, 0] += values[:, : -self.n_rows].sum(axis=1)
        return totals


def too_large(n_draws: int, n_rows: int) -> str:
    return (
        f"The log likelihood of {n_draws:,} draws by {n_rows:,} rows is beyond the memory limit of "
        f"{MAX_MATRIX_SIZE:,} values (1 GiB). Lower n_draws."
    )
