"""Regressors that were constant in the training rows, such as a promotion yet to come.

The training rows give such a column no scale for its default prior, and say nothing of its
coefficient. So the first value that differs sets the unit, and the data's own units do not matter.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Unseen:
    columns: np.ndarray  # positions among the regressors
    levels: np.ndarray
    scales: np.ndarray  # what the design divides them by

    def departures(self, regressors: np.ndarray) -> np.ndarray:
        differences = np.nan_to_num(regressors[:, self.columns] - self.levels)
        return np.where(np.abs(differences) > 1e-12 * np.abs(self.levels), differences, 0)

    def rescaled(
        self, regressors: np.ndarray, earlier: Callable[[], np.ndarray] | None = None
    ) -> np.ndarray:
        """``earlier`` gives the rows between the training rows and these, if they are needed."""
        departures = self.departures(regressors)
        if not departures.any():
            return regressors
        since = (
            departures if earlier is None else np.vstack([self.departures(earlier()), departures])
        )
        units = np.abs(since[(since != 0).argmax(axis=0), np.arange(len(self.columns))])
        regressors = regressors.copy()
        regressors[:, self.columns] = self.levels + self.scales * departures / np.where(
            units, units, 1
        )
        return regressors
