"""The time zone behind stamps that each carry only their own offset from UTC."""

import datetime
import zoneinfo
from functools import cache, lru_cache

import numpy as np
import pandas as pd

# Many zones share one set of rules. These are tried first, as names that people know.
_FAMILIAR = (
    *("Europe/Berlin", "Europe/London", "Europe/Athens", "America/New_York", "America/Chicago"),
    *("America/Denver", "America/Los_Angeles", "Australia/Sydney", "Pacific/Auckland"),
)


def on_local_clock(instants: pd.DatetimeIndex, local: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """The instants in a zone whose clock shows ``local``; in UTC if there is none."""
    offsets = pd.Series(local - instants.tz_localize(None), instants).dropna().sort_index()
    changes = np.flatnonzero(offsets.to_numpy()[1:] != offsets.to_numpy()[:-1])
    if not len(changes):
        return instants.tz_convert(datetime.timezone(offsets.iloc[0].to_pytimedelta()))
    if not offsets.index[changes].isin(offsets.index[changes + 1]).any():
        samples = offsets.iloc[np.r_[0, changes, changes + 1, -1]]
        if zone := _zone_with(tuple(samples.items())):
            found = instants.tz_convert(zone)
            if (found.tz_localize(None) == local)[local.notna()].all():
                return found
    return instants


@lru_cache(maxsize=64)
def _zone_with(offsets: tuple[tuple[pd.Timestamp, pd.Timedelta], ...]) -> str | None:
    def fits(name: str) -> bool:
        return all(instant.tz_convert(name).utcoffset() == offset for instant, offset in offsets)

    return next(filter(fits, _FAMILIAR), None) or next(filter(fits, _all_zones()), None)


@cache
def _all_zones() -> list[str]:
    return sorted(name for name in zoneinfo.available_timezones() if "/" in name)
