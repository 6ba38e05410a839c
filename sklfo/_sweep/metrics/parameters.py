"""Each parameter's posterior at every origin, from the weights that score it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sklfo._sweep.weights.batch import Batch
from sklfo._sweep.weights.pooled import Proposal


class Tracked(NamedTuple):
    origins: np.ndarray
    names: list[str]
    summaries: np.ndarray  # by origin and parameter: the mean, the sd and the quantiles


class Tracker:
    """Sorts each set of draws once, however many origins it serves."""

    def __init__(self, levels: Sequence[float]) -> None:
        self._levels = levels
        self._posterior: Proposal | None = None

    def summarise(self, batch: Batch, rows: np.ndarray) -> Tracked:
        if batch.posterior is not self._posterior:
            self._posterior, self._named = batch.posterior, batch.posterior.parameters()
            self._orders = [np.argsort(values) for values in self._named.values()]
        weights = np.array([batch.weights(row) for row in rows])
        summaries = np.empty((len(rows), len(self._named), 2 + len(self._levels)))
        for at, (values, order) in enumerate(zip(self._named.values(), self._orders, strict=True)):
            summaries[:, at] = _summaries(values[order], weights[:, order], self._levels)
        return Tracked(batch.origins[rows], list(self._named), summaries)


def _summaries(ascending: np.ndarray, weights: np.ndarray, levels: Sequence[float]) -> np.ndarray:
    middle = ascending[len(ascending) // 2]  # moments about it keep their digits
    with np.errstate(over="ignore", invalid="ignore"):
        # A draw without weight may have been moved to where a parameter overflows.
        deviations = np.where(weights.any(axis=0), ascending - middle, 0)
        mean = weights @ deviations
        sd = np.sqrt(np.maximum(weights @ deviations**2 - mean**2, 0))
    positions = np.array([np.searchsorted(row, levels) for row in weights.cumsum(axis=1)])
    return np.column_stack([middle + mean, sd, ascending.take(positions, mode="clip")])
