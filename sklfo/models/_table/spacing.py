"""What one lag of an autoregression spans."""

import math
import warnings
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from sklfo._input.clock import Grid
from sklfo._input.labels import require_order


def has_one_row_per_time(times: Any, name: str, *, guessed: bool) -> bool:
    """Whether times increase. If not, a numeric clock that was only guessed warns; others raise."""
    labels = pd.Index(times)
    if labels.is_monotonic_increasing and labels.is_unique:
        return True
    if guessed and isinstance(times, np.ndarray):
        warnings.warn(
            "Column 0 of X is taken as the clock, but it does not increase, so rows count as "
            "consecutive steps. Sort the rows, or name the clock with time_col. If that column "
            "is a regressor, set time_col=None.",
            stacklevel=5,
        )
        return False
    require_order(labels, name)
    raise ValueError(
        f"{name} repeats {labels[labels.duplicated()][0]}, but BayesianAR needs one row per "
        "time. For several series, pass series= to cross_validate_lfo."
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
