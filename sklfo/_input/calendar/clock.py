"""Time labels as floating-point numbers, by elapsed time or by the local clock.

Throughout the calendar package, ``times`` is a NumPy array of plain numbers, or a pandas
DatetimeIndex, PeriodIndex or TimedeltaIndex. A period stands for its start.

The two measures differ for dates with a time zone. From noon to noon across the start of summer
time, ``elapsed`` gives 23/24 of a day, while ``since_zero`` advances by exactly 1.
"""

from typing import Any

import numpy as np
import pandas as pd

from sklfo._input.dates.any_year import period_starts

DAY = pd.Timedelta(days=1)
MONTH = 365.25 / 12  # the mean month, in days
EPOCH = pd.Timestamp("1970-01-01").as_unit("us")
_NUMPY_DAY = np.timedelta64(1, "D")


def is_dated(times: Any) -> bool:
    return isinstance(times, pd.DatetimeIndex | pd.PeriodIndex)


def has_unit(times: Any) -> bool:
    """Whether the times are dates or durations, and not plain numbers or words."""
    return is_dated(times) or isinstance(times, pd.TimedeltaIndex)


def elapsed(times: Any, origin: Any) -> np.ndarray:
    """The time since ``origin``: in days for dates and durations, else in the numbers' unit."""
    if isinstance(times, np.ndarray):
        # Integers are subtracted first, so that Unix nanoseconds keep their last digits.
        return np.asarray(times - origin, dtype=np.float64)
    return (_instants(times) - _instants(origin)) / _NUMPY_DAY


def since_zero(times: Any) -> np.ndarray:
    """Dates as days since 1970 by the local clock, durations as days, and numbers as they are."""
    if isinstance(times, np.ndarray):
        return times.astype(np.float64)
    if isinstance(times, pd.TimedeltaIndex):
        return times.values / _NUMPY_DAY
    return (_local(times) - EPOCH.to_numpy()) / _NUMPY_DAY


def months_since_zero(times: Any) -> np.ndarray:
    """Dates as months since 1970 by the local clock: noon on 16 January 1970 is 0.5."""
    local = _local(times)
    months = local.astype("datetime64[M]")
    start, end = ((months + np.timedelta64(n, "M")).astype("datetime64[D]") for n in (0, 1))
    # The cap keeps rounding from carrying the last instant of a month into the next.
    return months.astype(np.int64) + np.minimum((local - start) / (end - start), 1 - 1e-9)


def _instants(times: Any) -> Any:
    """The times in NumPy, whose arithmetic is far quicker than pandas'. Zoned times become UTC."""
    if isinstance(times, pd.PeriodIndex | pd.Period):
        times = period_starts(times)
    return (times if getattr(times, "tz", None) is None else times.tz_convert(None)).to_numpy()


def _local(times: Any) -> np.ndarray:
    """The times in NumPy as the local clock shows them, without their zone."""
    return _instants(times if getattr(times, "tz", None) is None else times.tz_localize(None))
