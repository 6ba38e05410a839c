"""What a sweep has found: the scores from each set of draws, and the fits behind them."""

from dataclasses import dataclass, field

import numpy as np

from sklfo._runtime.progress import Progress
from sklfo._sweep.batch import Batch, Scores
from sklfo._sweep.fitting import FitRecord
from sklfo._sweep.forecasts import OriginMetrics, measure
from sklfo._sweep.plan import Plan


@dataclass
class Stretch:
    """The origins that one set of draws has scored."""

    batches: list[Scores] = field(default_factory=list)
    metrics: list[OriginMetrics] = field(default_factory=list)
    final_k: float = float("nan")  # the k that ended it
    n_origins: int = 0

    def append(self, scores: Scores) -> None:
        self.batches.append(scores)
        self.n_origins += len(scores.origin)


class Tally:
    """Fills a stretch, and adds up each draw's influence on the sum of its scores."""

    def __init__(self, plan: Plan, seed: int, n_draws: int, progress: Progress) -> None:
        self._plan, self._seed, self._progress = plan, seed, progress
        self.stretch = Stretch()
        self.influence = np.zeros(n_draws)

    def add(self, batch: Batch, count: int) -> None:
        """Keep the batch's first ``count`` origins."""
        if not count:
            return
        if self._plan.metrics.functions:
            for row in np.flatnonzero(~np.isnan(batch.scores.elpd[:count])).tolist():
                origin, weights = int(batch.origins[row]), batch.weights(row)
                measured = measure(batch.posterior, origin, weights, self._plan, self._seed)
                self.stretch.metrics.append(measured)
        self.influence += batch.influence(count)
        self.stretch.append(batch.first_scores(count))
        self._progress.advance(origins=count)


@dataclass
class Sweep:
    """What a sweep found. If ``error`` stopped it, this is what it had found by then."""

    fits: list[FitRecord] = field(default_factory=list)
    stretches: list[Stretch] = field(default_factory=list)
    mc_variance: float = 0.0
    error: Exception | None = None

    @property
    def n_origins(self) -> int:
        return sum(stretch.n_origins for stretch in self.stretches)

    def scores(self) -> Scores:
        """All scores, by ascending origin."""
        batches = [batch for stretch in self.stretches for batch in stretch.batches]
        columns = [np.concatenate(column) for column in zip(*batches, strict=True)]
        order = np.argsort(columns[0])
        return Scores(*(column[order] for column in columns))

    def metrics(self) -> list[OriginMetrics]:
        """The forecast metrics, by ascending origin."""
        measured = (one for stretch in self.stretches for one in stretch.metrics)
        return sorted(measured, key=lambda one: one.origin)
