"""What is kept of a batch of origins, however its scores were taken."""

import numpy as np

from sklfo._sweep.evidence.maker import SampleMaker
from sklfo._sweep.metrics.forecasts import measure
from sklfo._sweep.metrics.parameters import Tracker
from sklfo._sweep.outcome import Scored
from sklfo._sweep.plan import Plan
from sklfo._sweep.scores import Scores
from sklfo._sweep.weights.batch import Batch


class Recorder:
    """For the batches of one fit. It measures only at the plan's own origins."""

    def __init__(self, plan: Plan, maker: SampleMaker) -> None:
        self._plan, self._tracker = plan, Tracker(plan.metrics.quantiles)
        self._maker = maker.aside()  # so that asking for a metric does not change the ELPD

    def __call__(self, batch: Batch, scores: Scores) -> Scored:
        plan = self._plan
        rows = np.flatnonzero(plan.has_origin(batch.origins))
        measured = []
        if plan.metrics.functions:
            has_values = plan.has_values(batch.posterior.series, batch.origins[rows])
            measured = [measure(batch, row, plan, self._maker) for row in rows[has_values]]
        is_tracked = plan.track_parameters and len(rows)
        return Scored(
            batches=(scores,),
            measured=tuple(measured),
            parameters=(self._tracker.summarise(batch, rows),) if is_tracked else (),
            failures=(batch.halt,) if batch.halt else (),
        )
