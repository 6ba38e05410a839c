"""Making dates of any year. pandas 2 defaults to nanoseconds, which span only 1677 to 2262."""

from typing import Any

import pandas as pd


def date_index(values: Any) -> pd.DatetimeIndex:
    """An index of these dates, which may be objects or ISO texts."""
    try:
        return pd.DatetimeIndex(values)
    except pd.errors.OutOfBoundsDatetime:
        zone = getattr(values[0], "tzinfo", None)
        return pd.DatetimeIndex(values, dtype=pd.DatetimeTZDtype("us", zone) if zone else "M8[us]")


def period_starts(periods: Any) -> Any:
    """The first instant of a period, or of each one in an index."""
    try:
        return periods.to_timestamp()
    except pd.errors.OutOfBoundsDatetime:
        if isinstance(periods, pd.Period):
            return period_starts(pd.PeriodIndex([periods]))[0]
        # As integers, periods of a microsecond count from 1970, as NumPy's dates do.
        starts = periods.asfreq("us", how="start").astype("int64").to_numpy().view("M8[us]")
        return pd.DatetimeIndex(starts, name=periods.name)
