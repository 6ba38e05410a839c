"""Doubts about a clock of numbers, which unlike dates may be something else."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from sklfo._input.clock import since_zero
from sklfo._input.coded_dates import misleading_coding

_NAME_THE_CLOCK = (
    "Name the clock with time_col. If that column is a regressor, set time_col=None, or give X a "
    "date column or a time index (in a pipeline, keep it with set_output(transform='pandas'))."
)


def check_numeric_clock(times: np.ndarray, label: Any, *, guessed: bool) -> None:
    """The checks that are sound on any run of rows."""
    intervals = np.diff(times)
    if len(intervals) > 6 and np.all(intervals < 0):
        _warn(
            f"Column {label!r} of X runs newest first, but rows are taken to be in time order. "
            "Sort them oldest first, or set time_col."
        )
    elif guessed and (intervals < 0).any():
        _warn(
            f"Column {label!r} of X is taken as the clock and not as a regressor, but it does not "
            f"increase. Sort the rows if it is the clock. {_NAME_THE_CLOCK}"
        )
    elif coding := misleading_coding(times):
        _warn(
            f"Column {label!r} of X is the clock, and looks like dates coded as numbers "
            f"({coding.name}), which jump where a month or year turns. With c for the column, "
            f"replace it by {coding.conversion}"
        )


def check_guessed_clock(times: np.ndarray, label: Any, known: pd.Index | None) -> None:
    """The checks that need the whole series. ``known`` has the last rows' true times, if any."""
    if (np.diff(times) < 0).any() or misleading_coding(times):
        return  # the other checks have spoken
    if len(times) > 7 and len(np.unique(times)) <= 2:
        fault = "it holds no more than two values"
    elif known is not None and not _runs_with(times[len(times) - len(known) :], known):
        fault = "it does not follow the table's time labels, which did not reach the model"
    else:
        return
    _warn(
        f"Column {label!r} of X is taken as the clock and not as a regressor, but {fault}. "
        f"{_NAME_THE_CLOCK}"
    )


def _runs_with(times: np.ndarray, known: pd.Index) -> bool:
    """Whether the times are a straight function of the known times, or of their count."""
    steps = pd.factorize(known)[0].astype(float)
    if steps.max(initial=0) < 2:
        return True
    clocks = [steps]
    if known.dtype.kind in "iuf":
        clocks.append(known.to_numpy(float))
    elif isinstance(known, pd.DatetimeIndex | pd.PeriodIndex | pd.TimedeltaIndex):
        clocks.append(since_zero(known))
    values = (times - times[0]).astype(float)
    for clock in clocks:
        slope = values[-1] / (clock[-1] - clock[0])
        # Within half a step: months differ in length, and business days skip weekends.
        if (
            slope
            and np.abs(values - slope * (clock - clock[0])).max() <= 0.5 * values[-1] / steps[-1]
        ):
            return True
    return False


def _warn(message: str) -> None:
    warnings.warn(message, stacklevel=6)
