"""Advice for a splitter's size that does not suit the labels of the time steps.

``labels`` has one for each step, and is None or a RangeIndex if there are none. ``why_undated`` is
then the reason, with its mend, if the table does hold something like times.
"""

from typing import Any

import numpy as np
import pandas as pd

from sklfo._input.calendar.clock import is_dated
from sklfo._input.dates.coded import are_years, date_coding
from sklfo._input.order.words import read_words
from sklfo._input.sizes.durations import is_count

_GIVE_DATES = (
    "Give X or y a time index, or pass the dates or years as groups (or the names of their "
    "columns, as in groups=['year', 'month'])."
)


def needs_dates(argument: str, labels: Any, why_undated: str | None) -> str:
    """The message for an ``argument`` that is a date or a duration, where the steps have none."""
    if why_undated is None and not _is_unlabelled(labels):
        why_undated = f"Labels such as {labels[0]} are not read as dates. {_GIVE_DATES}"
    return (
        f"{argument} needs the date of each time step. "
        f"{why_undated or f'The data has none. {_GIVE_DATES}'} Or give a number of steps."
    )


def if_meant_as_label(size: Any, labels: Any, why_undated: str | None) -> str:
    """A sentence to add to an error, if a number of steps may have been meant as a time."""
    if not is_count(size):
        return ""
    counts = " A number counts time steps."
    if are_years(np.array(size)):
        advice = f"{counts} If {size} is a year, write '{size}'."
        if _is_unlabelled(labels):
            return f"{advice} {why_undated or _GIVE_DATES}"
        if is_dated(labels) or _are_years(labels):
            return advice
    if _is_unlabelled(labels):
        return ""
    if labels.dtype.kind in "iuf" and size in labels:
        return f"{counts} The label {size} is at step {labels.get_loc(size)}."
    if is_dated(labels) and date_coding(np.array([size])):
        return f"{counts} If {size} is a date, write it as text, such as '2015-01-31'."
    return ""


def _is_unlabelled(labels: pd.Index | None) -> bool:
    return labels is None or isinstance(labels, pd.RangeIndex)


def _are_years(labels: pd.Index) -> bool:
    is_numeric = labels.dtype.kind in "iuf"
    return are_years(labels) if is_numeric else read_words(labels).years() is not None
