"""What one lag of an autoregression spans."""

import math
import warnings
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from sklfo._input.clock import Grid
from sklfo._input.labels import require_order


def require_one_row_per_time(times: Any, name: str, *, guessed: bool) -> None:
    """Times must increase. Only numbers that were guessed to be the clock may fail to."""
    labels = pd.Index(times)
    if labels.is_monotonic_increasing and labels.is_unique:
        return
    if guessed and isinstance(times, np.ndarray):
        if labels.is_monotonic_increasing:  # every model warns of a clock that runs backwards
            warnings.warn(
                f"{name} is taken as the clock, but it does not increase in every row, so "
                "rows count as consecutive steps. Name the clock with time_col. If that column is "
                "a regressor, set time_col=None.",
                stacklevel=5,
            )
        return
    require_order(labels, name)
    raise repeated_time(labels[labels.duplicated()][0], name)


def repeated_time(time: Any, name: str) -> ValueError:
    hourly = isinstance(time, pd.Timestamp) and time.tz is None and time != time.normalize()
    zone = (
        " If the clocks went back then, use tz_localize(zone, ambiguous='infer')." if hourly else ""
    )
    return ValueError(
        f"{name} repeats {time}, but BayesianAR needs one row per time. Drop or merge the repeated "
        f"rows; for several series, pass series= to cross_validate_lfo.{zone}"
    )


def explicit_grid(time_step: Any, *, dated: bool) -> Grid:
    if dated and time_step == "B":
        return Grid(1.0, business_days=True)
    length = time_step
    if dated and not isinstance(time_step, Real):
        try:
            length = pd.Timedelta(time_step) / pd.Timedelta(days=1)
        except (TypeError, ValueError):
            length = None
    if not isinstance(length, Real) or not 0 < float(length) < math.inf:
        raise ValueError(
            "time_step must be 'auto', 'row', a positive number or, for dates, 'B' or a "
            f"timedelta such as '1h'; got {time_step!r}."
        )
    return Grid(float(length))
