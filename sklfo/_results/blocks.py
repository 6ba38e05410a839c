"""The blocks of steps that a result's origins predict, and how much they overlap.

Origins whose blocks share steps have correlated scores, and count those steps more than once.
Standard errors and comparisons allow for both.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd


class Predicted(NamedTuple):
    """The block of steps that each origin of one series predicts, in order of origin."""

    firsts: np.ndarray  # each block's first step
    stops: np.ndarray  # the step after its last

    @classmethod
    def of(cls, pointwise: pd.DataFrame, result: Any) -> "Predicted":
        """The blocks of one series' ``pointwise`` table.

        The ``gap`` and ``horizon`` are those of ``result``, unless the table gives them for each
        origin.
        """
        firsts = pointwise.index.to_numpy() + np.asarray(pointwise.get("gap_steps", result.gap))
        return cls(firsts, firsts + np.asarray(pointwise.get("horizon_steps", result.horizon)))

    @property
    def lags(self) -> int:
        """The largest number of later origins whose blocks overlap one origin's block."""
        return int((self.firsts.searchsorted(self.stops) - np.arange(len(self.firsts))).max()) - 1

    @property
    def repeats(self) -> float:
        """How many blocks hold a predicted step, on average, away from the ends of the series.

        For origins at every step this is the horizon, and for blocks that do not overlap it is 1.
        """
        lengths = (self.stops - self.firsts)[:-1]
        # Each step is counted once, in the last block that holds it.
        n_distinct = np.minimum(lengths, np.diff(self.firsts)).sum()
        return float(lengths.sum() / n_distinct) if n_distinct else 1.0


def blocks_by_series(result: Any) -> dict[Any, Predicted]:
    """The blocks of each series of a result; under None if one model scored all rows."""
    return {name: Predicted.of(part.pointwise, part) for name, part in result._parts.items()}
