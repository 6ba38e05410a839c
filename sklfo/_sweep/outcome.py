"""What the steps of a sweep return: scores, their error, and the fits behind them."""

import math
from dataclasses import dataclass, field, fields, replace
from typing import Any

from sklfo._sweep.metrics.forecasts import OriginMetrics
from sklfo._sweep.metrics.parameters import Tracked
from sklfo._sweep.scores import Scores
from sklfo._sweep.timetable import Timetable


@dataclass(frozen=True)
class FitRecord:
    """What is remembered of a fit once its draws are gone."""

    origin: int
    warnings: list[str] = field(default_factory=list)
    model_form: str | None = None
    notes: tuple[str, ...] = ()
    movable: bool = False
    n_draws: int = 0
    misses_gaps: bool = False


@dataclass(frozen=True)
class Scored:
    """What one step of a sweep has found. The sweep's findings are the sum of its steps'."""

    batches: tuple[Scores, ...] = ()
    revisions: tuple[Scores, ...] = ()  # better scores for origins that are in earlier batches
    measured: tuple[OriginMetrics, ...] = ()
    parameters: tuple[Tracked, ...] = ()
    failures: tuple[tuple[int, float], ...] = ()  # each origin where weights gave out, and their k
    mc_variance: float = 0.0  # of the total
    bias: float = 0.0  # its likely size
    # Origins by which new rows had favoured a distant mode, which the draws in use did not reach.
    missed_modes: tuple[int, ...] = ()
    # Origins of fits that cannot be of the same posterior as an earlier fit, given the new rows.
    contradictions: tuple[int, ...] = ()

    def __add__(self, other: "Scored") -> "Scored":
        return Scored(*(getattr(self, one.name) + getattr(other, one.name) for one in fields(self)))

    @property
    def n_origins(self) -> int:
        return sum(len(batch.origin) for batch in self.batches)

    @property
    def mcse(self) -> float:
        return math.sqrt(self.mc_variance + self.bias**2)

    def scores(self) -> Scores:
        """All scores, by ascending origin."""
        return Scores.joined([*self.batches, *self.revisions])

    def metrics(self) -> list[OriginMetrics]:
        """The forecast metrics, by ascending origin."""
        return sorted(self.measured, key=lambda one: one.origin)

    def by_block(self, timetable: Timetable) -> "Scored":
        """With the scores of the blocks that are complete in place of those of single steps."""
        blocks = self.scores().by_block(timetable)
        kept = set(blocks.origin.tolist())
        measured = tuple(one for one in self.measured if one.origin in kept)
        return replace(self, batches=(blocks,), revisions=(), measured=measured)


@dataclass(frozen=True)
class Sweep:
    """If ``error`` stopped the sweep, this is what it had found by then."""

    scored: Scored
    fits: tuple[FitRecord, ...]
    method: str  # the one that gave the scores, which need not be the plan's
    fallbacks: tuple[str, ...] = ()
    warm_start: Any = None  # of the last fit
    error: Exception | None = None

    @property
    def notes(self) -> list[str]:
        """The estimator's notes at each fit, and the sweep's own fallbacks, each once."""
        of_fits = (note for fit in self.fits for note in fit.notes)
        return list(dict.fromkeys([*of_fits, *self.fallbacks]))
