"""Time labels as numbers, and the regular grid that they may lie on."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

_DAY = pd.Timedelta(days=1)


def elapsed(times: Any, origin: Any) -> np.ndarray:
    """Time since ``origin``: in days for dates, else in the numbers' own unit."""
    if isinstance(times, np.ndarray):
        # Integers are subtracted first, so that Unix nanoseconds keep their last digits.
        return np.asarray(times - origin, dtype=np.float64)
    times, origin = _instants(times), _instants(origin)
    return np.asarray((times - origin) / _DAY, dtype=np.float64)


def since_zero(times: Any) -> np.ndarray:
    """Numbers as they are; durations in days; dates in days from 1970, by the local clock."""
    if isinstance(times, np.ndarray):
        return times.astype(np.float64)
    if isinstance(times, pd.TimedeltaIndex):
        return np.asarray(times / _DAY, dtype=np.float64)
    return (_local(times) - np.datetime64("1970-01-01")) / np.timedelta64(1, "D")


def _instants(times: Any) -> Any:
    if isinstance(times, pd.PeriodIndex | pd.Period):
        return times.to_timestamp()
    return times if getattr(times, "tz", None) is None else times.tz_convert(None)


def _local(times: Any) -> np.ndarray:
    local = times.to_timestamp() if isinstance(times, pd.PeriodIndex) else times.tz_localize(None)
    return local.to_numpy()


def _dates(times: Any) -> np.ndarray:
    return _local(times).astype("datetime64[D]")


@dataclass(frozen=True)
class Grid:
    """Steps of equal length, where calendar months and clock changes count as equal."""

    step: float
    business_days: bool = False

    @classmethod
    def infer(cls, times: Any) -> Self | None:
        """The grid of increasing times, some of whose points may be absent; None if irregular."""
        intervals = np.diff(elapsed(times, times[0])) if len(times) > 1 else np.zeros(1)
        if intervals.min() <= 0:
            return None
        step = intervals[intervals <= 1.15 * intervals.min()].mean()
        multiples = intervals / step
        on_grid = np.abs(multiples - np.round(multiples)) <= 0.1 + 0.01 * multiples
        if not on_grid.all() or np.median(multiples) > 5.5:
            return None
        if isinstance(times, pd.DatetimeIndex | pd.PeriodIndex) and abs(step - 1) < 0.05:
            dates = _dates(times)
            if np.is_busday(dates).all() and not np.is_busday(np.arange(*dates[[0, -1]])).all():
                return cls(1.0, business_days=True)
        return cls(float(step))

    def ticks(self, times: Any, origin: Any) -> np.ndarray:
        """Time since ``origin`` in steps, not yet rounded."""
        if self.business_days:
            return np.busday_count(_dates(pd.Index([origin]))[0], _dates(times)).astype(float)
        return elapsed(times, origin) / self.step


def whole_steps(intervals: np.ndarray) -> np.ndarray:
    """Intervals between ticks as whole numbers of steps; 0 where one is off the grid."""
    rounded = np.round(intervals)
    on_grid = np.abs(intervals - rounded) <= 0.25 + 0.01 * intervals
    return np.where(on_grid & (rounded > 0), rounded, 0).astype(np.int64)
