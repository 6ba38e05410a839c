"""Each row's log density given the rows before it, from a Stan program."""

from dataclasses import dataclass

import numpy as np

from sklfo.adapters._stan.engine import DataError, Model
from sklfo.adapters._stan.program import Program
from sklfo.adapters._whole_series import Rows


@dataclass(frozen=True)
class Scoring:
    program: Program
    has_log_lik: bool
    n_unscored: int  # first rows, which only serve as lags

    def terms(self, rows: Rows, points: np.ndarray) -> "Terms":
        return (FromLogLik if self.has_log_lik else FromDifferences)(self, rows, points)


class Terms:
    """Of some rows at some points. Those that are asked for are worked out once."""

    def __init__(self, scoring: Scoring, rows: Rows, points: np.ndarray) -> None:
        self._program, self._first = scoring.program, min(scoring.n_unscored, len(rows))
        self._rows, self._points = rows, points
        self._kept: dict[int, np.ndarray] = {}  # by the number of rows

    def columns(self, start: int, stop: int) -> np.ndarray:
        raise NotImplementedError


class FromDifferences(Terms):
    """What a row adds to the log density of the model block."""

    def columns(self, start: int, stop: int) -> np.ndarray:
        totals = np.column_stack([self._total(max(n, self._first)) for n in range(start, stop + 1)])
        with np.errstate(invalid="ignore"):
            return np.fmax(np.diff(totals), -np.inf)

    def _total(self, n_rows: int) -> np.ndarray:
        if n_rows not in self._kept:
            self._kept[n_rows] = self._program.on(self._rows[:n_rows]).log_density(self._points)
        return self._kept[n_rows]


class FromLogLik(Terms):
    def columns(self, start: int, stop: int) -> np.ndarray:
        n_rows = len(self._rows)
        if not self._kept:
            values = np.full((len(self._points), n_rows), -np.inf)
            self._fill(values, np.arange(len(values)), self._first, n_rows, n_rows)
            values[:, : self._first] = 0
            self._kept[n_rows] = values
        return self._kept[n_rows][:, start:stop].copy()

    def _fill(self, values: np.ndarray, which: np.ndarray, low: int, high: int, tried: int) -> None:
        """A row that rejects a point stops the whole program, so bisection finds that row.

        These points are known on the first ``low`` rows, and cannot pass more than ``high``.
        """
        if low >= high or not len(which):
            return
        try:
            found = log_lik(self._program.on(self._rows[:tried]), self._points[which], tried)
        except DataError:
            if tried == len(self._rows):
                raise
            return
        passed = ~np.isnan(found[:, self._first :]).all(axis=1)
        values[which[passed], :tried] = found[passed]
        self._fill(values, which[passed], tried, high, (tried + high + 1) // 2)
        self._fill(values, which[~passed], low, tried - 1, (low + tried) // 2)


def log_lik(model: Model, points: np.ndarray, n_rows: int) -> np.ndarray:
    """Shape ``(n_points, n_rows)``, with NaN for the first rows if the program leaves them out."""
    places = model.variables.get("log_lik", np.zeros(0, int))  # an empty one is not listed
    if not places.ndim or len(places) > n_rows:
        raise ValueError(
            f"log_lik has shape {places.shape} for {n_rows} rows. It must have one entry for each "
            "row, in time order, and may leave out only the first rows."
        )
    values = model.values(points, places).sum(axis=tuple(range(2, places.ndim + 1)))
    return np.pad(values, [(0, 0), (n_rows - len(places), 0)], constant_values=np.nan)
