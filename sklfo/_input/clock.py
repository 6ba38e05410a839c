"""Time labels as numbers, and the regular grid that they may lie on."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

_DAY = pd.Timedelta(days=1)
_MONTH = 365.25 / 12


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


@dataclass(frozen=True)
class StepCounter:
    """Numbers the steps of a grid from the clock's zero, without drift however far it goes."""

    step: float
    anchor: Any  # any one time on the grid, in an array or index
    months: int = 0  # per step, if steps are calendar months
    business_days: bool = False

    @classmethod
    def of(cls, times: Any, grid: Grid | None = None) -> Self | None:
        """From distinct times in any order; None if they are irregular and no grid is given."""
        times = times[np.argsort(since_zero(times))]
        inferred = grid is None
        grid = Grid.infer(times) if grid is None else grid
        if grid is None or not len(times):
            return None
        step, dated = grid.step, isinstance(times, pd.DatetimeIndex | pd.PeriodIndex)
        if inferred and not grid.business_days:
            since = elapsed(times, times[0])
            step = since[-1] / np.round(np.diff(since) / step).sum()
            if step < 1 and _nearly_whole(1 / step, 1e-3):  # as in years with rounded decimals
                step = 1 / round(1 / step)
        if dated and step > 0.9 and _nearly_whole(step, 0.05 / step):  # despite clock changes
            step = float(round(step))
        months = round(step / _MONTH) if dated and _nearly_whole(step / _MONTH, 0.05) else 0
        if months and inferred and step < 365 and len(times) > 4:
            days = np.diff(_dates(times)).astype(np.int64)
            months = months if (days % days.min()).any() else 0  # not so for every 13th week
        return cls(float(step), times[:1], months, grid.business_days)

    def count(self, times: Any) -> np.ndarray:
        """Whole numbers, but for a time that lies well off the grid."""
        if self.months:
            return _months(times) // self.months
        if self.business_days:
            return np.busday_count(np.datetime64("1970-01-01"), _dates(times))
        ticks = elapsed(times, self.anchor[0]) / self.step
        ticks = np.where(np.abs(ticks - np.round(ticks)) < 0.2, np.round(ticks), ticks)
        start = since_zero(self.anchor)
        if self.step < 1 and isinstance(self.anchor, pd.DatetimeIndex):  # hours go on through DST
            start = since_zero(_instants(self.anchor))
        return ticks + np.floor(start[0] / self.step + 0.01)

    def __str__(self) -> str:
        if self.months or self.business_days:
            return f"{self.months} month(s)" if self.months else "one business day"
        return f"{self.step:.3g}" + ("" if isinstance(self.anchor, np.ndarray) else " day(s)")


def _nearly_whole(value: float, tolerance: float) -> bool:
    return abs(value - round(value)) <= tolerance * round(value)


def _months(times: Any) -> np.ndarray:
    return _local(times).astype("datetime64[M]").astype(np.int64)


def whole_steps(intervals: np.ndarray) -> np.ndarray:
    """Intervals between ticks as whole numbers of steps; 0 where one is off the grid."""
    rounded = np.round(intervals)
    on_grid = np.abs(intervals - rounded) <= 0.25 + 0.01 * intervals
    return np.where(on_grid & (rounded > 0), rounded, 0).astype(np.int64)
