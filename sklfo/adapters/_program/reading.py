"""A model that has been lined up with y: its draws' densities and forecasts, by row of y."""

import threading
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sklfo._checks import MAX_MATRIX_SIZE
from sklfo._runtime.seeds import derive
from sklfo.adapters._chains import Chains, Sampling
from sklfo.adapters._program.backend import Arrays, Layout, Program, Shapes, Strand
from sklfo.adapters._program.states import States
from sklfo.adapters._program.target import Match
from sklfo.adapters._states.filters import Filters

_VALUES_PER_CALL = 2**22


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
    shapes: Shapes
    matches: Sequence[Match]
    y: np.ndarray  # on the user's scale, for every row of the model
    point: Arrays  # where the model was tried
    offset: int = 0
    built: bool = False
    dependent: bool = True  # on earlier values of y
    counts_rows: bool = True  # so that leaving a row out changes the others
    notes: Sequence[str] = ()
    takes_constants: bool = False
    reweighting_obstacle: str | None = None
    states: States | None = None
    lock: threading.RLock = field(default_factory=threading.RLock)  # compiled code keeps state

    @property
    def n_rows(self) -> int:
        return self.layout.n_rows - self.offset

    @property
    def movable(self) -> bool:
        """Discrete parameters cannot be moved, and nor can draws whose prior changes by fit."""
        continuous = all(value.dtype.kind == "f" for value in self.point.values())
        return continuous and self.reweighting_obstacle is None

    @cached_property
    def signature(self) -> tuple[Shapes, list[str]]:
        """The log densities at one point, rounded so that other processes get the same."""
        found = self.densities({name: value[None] for name, value in self.point.items()}, 1)
        return self.shapes, [f"{part.sum():.8g}" for part in found if part is not None]

    @property
    def filtered(self) -> bool:
        with self.lock:
            return self.states is not None and self.states.stepper is not None

    @property
    def log_jacobian(self) -> float:
        return sum(match.log_jacobian for match in self.matches)

    def filters(self, points: Arrays, origin: int, n_particles: int) -> Filters:
        assert self.states is not None and self.states.stepper is not None
        with self.lock:
            constrained = self.program.constrained(points)
        return Filters(self.states.stepper, constrained, origin + self.offset, n_particles)

    def from_observed(self, paths: np.ndarray) -> np.ndarray:
        """Back from the scale on which a built model observes y."""
        flat = paths.reshape(*paths.shape[:2], -1)
        for match in self.matches if self.built else ():
            columns = list(match.columns)
            flat[..., columns] = (flat[..., columns] - match.shift) / match.scale
        return flat.reshape(paths.shape)

    def holds(self, y: np.ndarray, first: int) -> bool:
        """Whether these are the model's values from row ``first`` on."""
        start = first + self.offset
        mine, theirs = self.y[max(start, 0) : start + len(y)], y[max(-start, 0) :]
        if mine.shape != theirs.shape or not self.built:
            return np.array_equal(mine, theirs)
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
            strands = (self.layout.target, self.layout.side)
            parts.append([*(self._by_row(one, entries, len(prior)) for one in strands), prior])
        target, side, prior = (np.concatenate(column) for column in zip(*parts, strict=True))
        for match in self.matches:
            target[:, max(match.first_row, 0) :] += match.log_jacobian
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
                own = self._as_observed(own).reshape(n_draws, *self.y.shape)
            for number, match in enumerate(self.matches):
                if row < n_rows - match.strand.length:  # the model only conditions on this row
                    continue
                entry, columns = match.strand.entry(row, n_rows), list(match.columns)
                with self.lock:
                    values = self.program.draw(points, entry, derive(seed, row, number), own)
                drawn, observed = (np.reshape(v, (-1, len(columns))) for v in values)
                zero = observed - match.scale * real[row, columns] if match.shift is None else None
                paths[:, lead, columns] = (
                    drawn - (match.shift if zero is None else zero)
                ) / match.scale
        return paths.reshape(n_draws, stop - start, *self.y.shape[1:])

    def _as_observed(self, y: np.ndarray) -> np.ndarray:
        for match in self.matches if self.built else ():
            columns = list(match.columns)
            y[..., columns] = y[..., columns] * match.scale + match.shift
        return y

    def _by_row(self, strands: Sequence[Strand], entries: Arrays, n_draws: int) -> np.ndarray:
        totals = np.zeros((n_draws, self.n_rows if strands else 0))
        for strand in strands:
            with np.errstate(invalid="ignore"):
                values = strand.gather(entries, n_leading=1).sum(axis=2)
                totals[:, -strand.length :] += values[:, -self.n_rows :]
                if self.matches[0].first_row >= 0:  # entries ahead of y come with its first row
                    totals[:, 0] += values[:, : -self.n_rows].sum(axis=1)
        return totals


def too_large(n_draws: int, n_rows: int) -> str:
    return (
        f"The log likelihood of {n_draws:,} draws by {n_rows:,} rows is beyond the memory limit of "
        f"{MAX_MATRIX_SIZE:,} values (1 GiB). Lower n_draws."
    )
