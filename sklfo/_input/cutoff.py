"""A first origin that is given as a date or a duration."""

import contextlib
import datetime
import re
from typing import Any

import numpy as np
import pandas as pd

from sklfo._input.coded_dates import FIRST_YEAR, LAST_YEAR
from sklfo._input.labels import as_times

_DURATION = re.compile(r"\d[\d.]*\s*[A-Za-z].*")


def read_cutoff(value: Any) -> pd.Timestamp | pd.Timedelta | pd.DateOffset:
    """A date or a positive duration."""
    cutoff: Any = value
    if isinstance(value, str):
        text = f"{value}-01" if re.fullmatch(r"\d{4}", value) else value
        dates = as_times([text], "min_train_size")
        if dates is not None:
            cutoff = dates[0]
        elif _DURATION.fullmatch(value):
            with contextlib.suppress(ValueError):
                cutoff = pd.Timedelta(value)
    if isinstance(cutoff, pd.Period):
        return cutoff.start_time
    if isinstance(cutoff, datetime.date | np.datetime64) and not pd.isna(cutoff):
        return pd.Timestamp(cutoff)
    if isinstance(cutoff, datetime.timedelta | np.timedelta64) and cutoff > np.timedelta64(0, "s"):
        return pd.Timedelta(cutoff)
    if isinstance(cutoff, pd.DateOffset) and (now := pd.Timestamp(0)) + cutoff > now:
        return cutoff
    raise ValueError(
        "min_train_size must be an integer of at least 0, a date such as '2019-01-01', or a "
        f"positive duration such as '90 days' or pandas.DateOffset(years=2); got {value!r}."
    )


def first_origin(value: Any, labels: pd.Index | None, gap: int) -> int:
    """A date is the first step to be predicted. A duration is the span of the first training."""
    cutoff, times = read_cutoff(value), _as_clock(labels)
    dated = isinstance(cutoff, pd.Timestamp)
    if times is None or (
        isinstance(times, pd.TimedeltaIndex) and not isinstance(cutoff, pd.Timedelta)
    ):
        raise ValueError(
            f"min_train_size={value!r} needs the date of each time step, and the data has none. "
            "Give X or y a time index, pass the dates or years as groups, or give a number "
            "of steps."
        )
    assert labels is not None
    if dated and cutoff.tz is not None and times.tz is None:
        raise ValueError(
            f"min_train_size={value!r} has a time zone, but the data has none. Drop it."
        )
    if dated and cutoff.tz is None and times.tz is not None:
        cutoff = cutoff.tz_localize(times.tz, ambiguous=True, nonexistent="shift_forward")
    n_before = int((times < (cutoff if dated else times[0] + cutoff)).sum())
    origin = n_before - gap if dated else n_before
    if origin < 1 or n_before == len(times):
        lacking = "train on" if origin < 1 else "predict"
        raise ValueError(
            f"min_train_size={value!r} leaves nothing to {lacking}: the series runs from "
            f"{labels[0]} to {labels[-1]}{f', with gap={gap}' if gap else ''}. Choose a value "
            "within it."
        )
    return origin


def _as_clock(labels: pd.Index | None) -> pd.Index | None:
    if isinstance(labels, pd.PeriodIndex):
        return labels.to_timestamp()
    if labels is None or isinstance(labels, pd.DatetimeIndex | pd.TimedeltaIndex):
        return labels
    if labels.dtype.kind in "iuf" and labels.min() >= FIRST_YEAR and labels.max() <= LAST_YEAR:
        # Decimal years are often rounded, so they are moved to a whole month if one is near.
        months = 12 * (labels.to_numpy() - 1970)
        if np.abs(months - np.round(months)).max() < 0.1:
            return pd.DatetimeIndex(np.round(months).astype(int).astype("M8[M]").astype("M8[s]"))
    return None
