"""What a sweep has found: the scores from each set of draws, and the fits behind them."""

from dataclasses import dataclass, field

import numpy as np

from sklfo._runtime.progress import Progress
from sklfo._sweep.batch import Batch, Scores
from sklfo._sweep.blocks import Blocks
from sklfo._sweep.chain import Chain
from sklfo._sweep.fitting import FitRecord
from sklfo._sweep.forecasts import OriginMetrics, measure
from sklfo._sweep.mover import Mover
from sklfo._sweep.parameters import Tracked, Tracker
from sklfo._sweep.plan import Plan


@dataclass
class Stretch:
    """The origins that one set of draws has scored."""

    batches: list[Scores] = field(default_factory=list)
    metrics: list[OriginMetrics] = field(default_factory=list)
    parameters: list[Tracked] = field(default_factory=list)
    final_k: float = float("nan")  # the k that ended it
    n_origins: int = 0

    def append(self, scores: Scores) -> None:
        self.batches.append(scores)
        self.n_origins += len(scores.origin)


class Tally:
    """Fills a stretch, and adds up each draw's influence on the sum of its scores."""

    def __init__(
        self, plan: Plan, seed: int, n_draws: int, progress: Progress, mover: Mover
    ) -> None:
        self._plan, self._seed, self._progress = plan, seed, progress
        self.stretch, self._tracker = Stretch(), Tracker(plan.metrics.quantiles)
        self.mover, self._blocks = mover, Blocks(mover, plan)
        chained = plan.moment_match and plan.chains and not mover.fitted.has_side_terms
        self._chain = Chain(mover, plan.horizon) if chained else None
        self.influence = np.zeros(n_draws)  # through the batches' weights
        self.moved_influence = np.zeros(mover.fitted.count_draws())  # through the fit's clouds

    def add(self, batch: Batch, count: int) -> None:
        """Keep the batch's first ``count`` origins."""
        if not count:
            return
        if self._plan.metrics.functions:
            for row in np.flatnonzero(~np.isnan(batch.scores.elpd[:count])).tolist():
                origin, weights = int(batch.origins[row]), batch.weights(row)
                measured = measure(batch.posterior, origin, weights, self._plan, self._seed)
                self.stretch.metrics.append(measured)
        if self._plan.track_parameters:
            self.stretch.parameters.append(self._tracker.summarise(batch, count))
        scores = batch.first_scores(count)
        if self._chain:
            self._chain.add(batch, count)
        else:
            rescored, influence = self._blocks.rescore(batch, scores)
            self.influence += batch.influence(count, without=rescored)
            self.moved_influence += influence
        self.stretch.append(scores)
        self._progress.advance(origins=count)

    def close(self) -> None:
        """No more origins come from these draws."""
        if self._chain and self.stretch.batches:
            self.stretch.batches = [Scores.joined(self.stretch.batches)]
            self.moved_influence += self._chain.settle(self.stretch.batches[0])

    @property
    def total_influence(self) -> np.ndarray:
        return self.influence + self.moved_influence

    @property
    def squared_error(self) -> float:
        """The expected one, of the sum of the scores."""
        influence, bias = self.total_influence, self._chain.bias if self._chain else 0.0
        return float(influence @ influence) / self.mover.fitted.r_eff + bias**2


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
        columns = Scores.joined([batch for one in self.stretches for batch in one.batches])
        order = np.argsort(columns.origin)
        return Scores(*(column[order] for column in columns))

    def metrics(self) -> list[OriginMetrics]:
        """The forecast metrics, by ascending origin."""
        measured = (one for stretch in self.stretches for one in stretch.metrics)
        return sorted(measured, key=lambda one: one.origin)
