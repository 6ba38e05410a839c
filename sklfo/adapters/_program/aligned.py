"""A model that has been lined up with y: the one object through which an estimator uses it.

It translates between the rows of y and the entries of the model's terms.
"""

import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sklfo._checks import MAX_MATRIX_SIZE
from sklfo.adapters._base.chains import Chains, Sampling
from sklfo.adapters._program.aligning.layouts import without_missing
from sklfo.adapters._program.aligning.row_variables import named
from sklfo.adapters._program.aligning.target import Match, observed_values, unmasked_entries
from sklfo.adapters._program.backend.interface import (
    Arrays,
    Layout,
    Program,
    Refusal,
    RowVariable,
    Shapes,
)
from sklfo.adapters._program.filtering.filters import StateFilters
from sklfo.adapters._program.filtering.stepwise import StepwiseModel
from sklfo.adapters._program.simulating.paths import PathSimulator
from sklfo.adapters._program.verifying.evaluated import EvaluatedModel

# Draws are evaluated in chunks of this many values, over all the model's terms. The library holds
# many intermediate arrays of that size.
_VALUES_PER_CALL = 2**20


class PointwiseDensities(NamedTuple):
    """The log densities of one set of draws."""

    rows: range
    target: np.ndarray  # of y, on its own scale: (n_draws, len(rows))
    side: np.ndarray | None  # of the side terms, in the same shape; None if there are none
    prior: np.ndarray  # of everything that has no rows, Jacobians included: (n_draws,)


@dataclass
class AlignedModel:
    """A compiled program, with all that reading the model found out about it.

    Its methods count rows from the first row of y, which is row ``offset`` of the model. Instances
    are cached, and shared between estimators and threads.
    """

    program: Program
    layout: Layout
    evaluated: EvaluatedModel
    matches: Sequence[Match]  # the terms that are scored
    y: np.ndarray  # on the user's scale, for every row of the model
    offset: int = 0  # the model's row at which y starts; negative if y starts before the model
    built: bool = False  # whether the user built the model, so that it holds its data
    dependent: bool = True  # whether a row's density may depend on earlier values of y
    counts_rows: bool = True  # whether leaving a row out may change the densities of others
    reading_notes: Sequence[str] = ()  # how the model was read, for the user
    takes_constants: bool = False  # whether it takes constants from all of X, or from the length
    reweighting_obstacle: str | None = None  # why only exact refits can score it, if so
    sampled_states: tuple[str, ...] = ()  # latent states that every fit samples for all rows
    steps: StepwiseModel | None = None  # None if it is built anew at every length
    # Whether any of these rows takes the value of y in another. By default, any may.
    looks_across: Callable[[range], bool] = bool
    # To be held while the program runs, since compiled code keeps state.
    lock: threading.RLock = field(default_factory=threading.RLock)

    @property
    def notes(self) -> list[str]:
        """What to tell the user: how the model was read, and each fallback so far.

        Some checks run on first use, so the list may grow.
        """
        notes = [*self.reading_notes, *self.evaluated.fallback_notes]
        if self.sampled_states:
            notes.append(
                f"Each fit also sampled the future values of {named(self.sampled_states)}."
            )
        return notes

    @property
    def n_rows(self) -> int:
        """The number of rows from the first of y to the last of the model."""
        return self.layout.n_rows - self.offset

    @property
    def shapes(self) -> Shapes:
        """The shape of each unconstrained parameter."""
        return self.evaluated.build.shapes

    @property
    def states(self) -> StepwiseModel | None:
        """The stepwise model if there are latent states to carry forward, and otherwise None."""
        return self.steps if self.layout.growing else None

    @property
    def movable(self) -> bool:
        """Whether draws may be moved, as by moment matching.

        Discrete parameters cannot be, and nor can draws whose prior changes from fit to fit.
        """
        continuous = all(value.dtype.kind == "f" for value in self.evaluated.point.values())
        return continuous and self.reweighting_obstacle is None

    @property
    def may_impute(self) -> bool:
        """Whether a fit by the library itself may have sampled the missing values of y.

        A built model that holds numbers in their place, as an MMM holds zeros, took them for data.
        """
        terms = self.evaluated.terms
        observed = [terms[name].observed for name in self.layout.missing]
        lacks_values = any(one is not None and np.isnan(one).any() for one in observed)
        return lacks_values if self.built else bool(observed)

    @property
    def signature(self) -> tuple[Shapes, list[str]]:
        """What tells this model from others in a cache: its shapes and log densities at a point.

        The log densities are rounded, so that other processes get the same.
        """
        found = without_missing(self.evaluated.evaluation, self.layout)
        return self.shapes, [f"{name} {np.sum(values):.8g}" for name, values in found.items()]

    @property
    def stepwise(self) -> bool:
        """Whether the model can be run row by row. The first use unrolls it."""
        with self.lock, self.evaluated.noting_fallbacks():
            return self.steps is not None and self.steps.stepper is not None

    @property
    def filtered(self) -> bool:
        """Whether the model has latent states, and a particle filter carries them forward."""
        return self.states is not None and self.stepwise

    @cached_property
    def log_jacobians(self) -> np.ndarray:
        """For each row, what to add to its log density to take it to the scale of y."""
        found = self.log_jacobians_by_value.sum(axis=1)
        return np.pad(found, (max(-self.offset, 0), 0))[max(self.offset, 0) :]

    @property
    def log_jacobians_by_value(self) -> np.ndarray:
        """The parts of :attr:`log_jacobians`, for each row of the model and each column of y."""
        y = np.where(self.layout.gaps, np.nan, self.y.reshape(self.layout.n_rows, -1))
        found = np.zeros(y.shape)
        for match in self.matches:
            place = np.ix_(match.variable.row_numbers(len(y)).clip(0), np.array(match.columns))
            np.add.at(found, place, self.evaluated.log_jacobians(match, y[place]))
        return found

    def has_rows(self, start: int, stop: int, *, counting_masked: bool) -> bool:
        """Whether the model has an entry for each of these rows of y.

        A masked entry holds a number, to which the model itself gives a log density of 0. One that
        holds NaN, for the library to impute, always counts.
        """
        terms, rows = self.evaluated.evaluation.terms, []
        for variable in (match.variable for match in self.matches):
            densities = variable.gather({name: terms[name].log_density for name in variable.names})
            counts = counting_masked | (densities != 0).any(axis=1)
            if (observed := observed_values(variable, terms)) is not None:
                counts |= np.isnan(observed).any(axis=1)
            rows.append(variable.row_numbers(self.layout.n_rows)[counts])
        return bool(np.isin(np.arange(start, stop) + self.offset, np.concatenate(rows)).all())

    def require_terms(self, y: np.ndarray, first: int) -> None:
        """Refuse the model if a value of y from row ``first`` on has no term, and would score 0."""
        _ = self.log_jacobians  # computing them refuses a curve without a slope
        lacking = ~np.isnan(y.reshape(len(y), -1))
        for match in self.matches:
            rows = match.variable.row_numbers(self.layout.n_rows) - self.offset
            unmasked = np.ones((len(rows), len(match.columns)), dtype=bool)
            if match.variable in self.layout.target:
                unmasked = unmasked_entries(
                    match.variable, self.evaluated.terms, len(match.columns)
                )
            inside = (rows >= 0) & (rows < len(y))
            lacking[np.ix_(rows[inside], match.columns)] &= ~unmasked[inside]
        if len(rows := first + np.flatnonzero(lacking[first:].any(axis=1))):
            raise Refusal(
                f"{self.matches[0].name!r} gives no density to {len(rows)} of the rows to score, "
                f"from row {rows[0]} on, so they would score 0. If the model only conditions on "
                "them, raise min_train_size. If a mask or dropna leaves them out, put NaN in y "
                "there, or name every term that makes up the likelihood in target=[...]."
            )

    def filters(self, points: Arrays, origin: int, n_particles: int) -> StateFilters:
        """A particle filter for each draw of a fit on the rows before ``origin``."""
        assert self.steps is not None and self.steps.stepper is not None
        with self.lock:
            constrained = self.program.constrained(points)
        return StateFilters(
            self.steps.stepper, constrained, max(origin + self.offset, 0), n_particles
        )

    def holds(self, y: np.ndarray, first: int) -> bool:
        """Whether ``y`` are the model's own values from row ``first`` on.

        A built model's values were recovered from what it observes, perhaps in single precision, so
        they need only agree up to rounding, and only where both are known.
        """
        start = first + self.offset
        mine, theirs = self.y[max(start, 0) : start + len(y)], y[max(-start, 0) :]
        if mine.shape != theirs.shape or not self.built:
            return np.array_equal(mine, theirs, equal_nan=True)
        slack = 1e-5 * np.nanmax(np.abs(self.y - np.nanmean(self.y, axis=0)))
        return not (np.abs(mine - theirs) > slack + 1e-6 * np.abs(theirs)).any()

    def sample(self, first: int, stop: int, sampling: Sampling, seed: int) -> Chains:
        """Sample the posterior given the rows from ``first`` up to ``stop``."""
        with self.lock:
            if stop < self.n_rows:
                _ = self.filtered  # making the stepper keeps future states out of the fit
            # Entries ahead of y, as of a longer side term, come with its first row. But if a built
            # model's target starts before y, those rows are data that this run must not use.
            from_start = not first and self.matches[0].first_row >= 0
            start = 0 if from_start else max(first + self.offset, 0)
            rows = range(start, max(stop + self.offset, 0))
            return self.program.sample(rows, sampling, seed)

    def densities(
        self, points: Arrays, n_draws: int, rows: range | None = None
    ) -> PointwiseDensities:
        """The log densities of the rows, and the log prior, at each draw. Missing values give 0.

        The library evaluates all rows, even if only these ``rows`` are to be kept.
        """
        rows = range(self.n_rows) if rows is None else rows
        if n_draws * len(rows) > MAX_MATRIX_SIZE:
            raise ValueError(too_large(n_draws, len(rows)))
        n_entries = sum(np.size(term.log_density) for term in self.evaluated.terms.values())
        # A power of two, so that a library which compiles for each size meets few of them.
        size = 1 << (max(1, _VALUES_PER_CALL // max(n_entries, 1)).bit_length() - 1)
        kept = slice(rows.start, rows.stop)
        target, prior = np.empty((n_draws, len(rows))), np.empty(n_draws)
        side = np.empty_like(target) if self.layout.side else None
        for draws in (slice(first, first + size) for first in range(0, n_draws, size)):
            with self.lock, self.evaluated.noting_fallbacks():
                chunk = {name: values[draws] for name, values in points.items()}
                entries, prior[draws] = self.program.log_densities(chunk)
            entries |= {n: np.where(gone, 0, entries[n]) for n, gone in self.layout.missing.items()}
            count = len(prior[draws])
            target[draws] = self._by_row(self.layout.target, entries, count)[:, kept]
            if side is not None:
                side[draws] = self._by_row(self.layout.side, entries, count)[:, kept]
        target += self.log_jacobians[kept]
        return PointwiseDensities(rows, target, side, prior)

    # Simulation, which PathSimulator carries out and documents.

    @cached_property
    def draw_obstacle(self) -> str | None:
        """Why no forecast can be drawn, as an error's text; None if one can."""
        return self._simulator.draw_obstacle()

    def apart(self, rows: range) -> bool:
        """Whether each of these rows, which share a time step, can be drawn without the others."""
        return self._simulator.apart(rows)

    def paths(self, points: Arrays, start: int, stop: int, seed: int, *, lags: bool) -> np.ndarray:
        """One simulated path of these rows for each draw."""
        return self._simulator.paths(points, start, stop, seed, lags=lags)

    def rescaled(self, paths: np.ndarray, convert: Callable[..., np.ndarray]) -> np.ndarray:
        """Paths, taken to or from the scale on which a built model observes y."""
        return self._simulator.rescaled(paths, convert)

    @cached_property
    def _simulator(self) -> PathSimulator:
        return PathSimulator(
            program=self.program,
            layout=self.layout,
            evaluated=self.evaluated,
            matches=self.matches,
            y=self.y,
            offset=self.offset,
            built=self.built,
            looks_across=self.looks_across,
            lock=self.lock,
        )

    def _by_row(
        self, variables: Sequence[RowVariable], entries: Arrays, n_draws: int
    ) -> np.ndarray:
        """Add the entries of these variables up by row, into shape ``(n_draws, n_rows)``."""
        totals = np.zeros((n_draws, self.n_rows))
        for variable in variables:
            with np.errstate(invalid="ignore"):
                values = variable.gather(entries, n_leading=1).sum(axis=2)
                if variable.places:
                    totals[:, list(variable.places)] += values
                    continue
                totals[:, -variable.length :] += values[:, -self.n_rows :]
                if self.matches[0].first_row >= 0:  # entries ahead of y come with its first row
                    totals[:, 0] += values[:, : -self.n_rows].sum(axis=1)
        return totals


def too_large(n_draws: int, n_rows: int) -> str:
    """The message for a log likelihood that would not fit into memory."""
    return (
        f"The log likelihood of {n_draws:,} draws by {n_rows:,} rows is beyond the memory limit of "
        f"{MAX_MATRIX_SIZE:,} values (1 GiB). Lower n_draws."
    )
