"""Time labels as numbers."""

from typing import Any

import numpy as np
import pandas as pd

DAY = pd.Timedelta(days=1)
MONTH = 365.25 / 12  # in days
EPOCH = pd.Timestamp("1970-01-01").as_unit("us")
_NUMPY_DAY = np.timedelta64(1, "D")


def is_dated(times: Any) -> bool:
    return isinstance(times, pd.DatetimeIndex | pd.PeriodIndex)


def has_unit(times: Any) -> bool:
    """Whether they are dates or durations, and not plain numbers or words."""
    return is_dated(times) or isinstance(times, pd.TimedeltaIndex)


def elapsed(times: Any, origin: Any) -> np.ndarray:
    """Time since ``origin``: in days for dates, else in the numbers' own unit."""
    if isinstance(times, np.ndarray):
        # Integers are subtracted first, so that Unix nanoseconds keep their last digits.
        return np.asarray(times - origin, dtype=np.float64)
    return (_instants(times) - _instants(origin)) / _NUMPY_DAY


def since_zero(times: Any) -> np.ndarray:
    """Numbers as they are; durations in days; dates in days from 1970, by the local clock."""
    if isinstance(times, np.ndarray):
        return times.astype(np.float64)
    if isinstance(times, pd.TimedeltaIndex):
        return times.values / _NUMPY_DAY
    return (_local(times) - EPOCH.to_numpy()) / _NUMPY_DAY


def months_since_zero(times: Any) -> np.ndarray:
    local = _local(times)
    months = local.astype("datetime64[M]")
    start, end = ((months + np.timedelta64(n, "M")).astype("datetime64[D]") for n in (0, 1))
    return months.astype(np.int64) + np.minimum((local - start) / (end - start), 1 - 1e-9)


def _instants(times: Any) -> Any:
    """In UTC and in NumPy, whose arithmetic is many times quicker than that of pandas."""
    if isinstance(times, pd.PeriodIndex | pd.Period):
        times = times.to_timestamp()
    return (times if getattr(times, "tz", None) is None else times.tz_convert(None)).to_numpy()


def _local(times: Any) -> np.ndarray:
    return _instants(times if getattr(times, "tz", None) is None else times.tz_localize(None))
