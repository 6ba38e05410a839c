"""The order that the labels in ``groups`` state, whatever their kind."""

from typing import Any, NamedTuple

import pandas as pd

from sklfo._input.calendar.clock import has_unit
from sklfo._input.dates.coded import resemble_dates
from sklfo._input.order.words import WordOrder, read_words


class GroupOrder(NamedTuple):
    # For each row, a value that sorts as its label does in time; None if the labels do not say.
    keys: pd.Index | None
    # Whether the keys come from categories in alphabetical order, which may put t10 before t2.
    is_guess: bool = False


def group_order(labels: pd.Index, dtype: Any) -> GroupOrder:
    """The order that the labels state. ``dtype`` is the one in which the user gave them.

    Dates and years come first, since the categories of an ordered categorical may have been ordered
    for a plot. Those categories come next, unless they are merely alphabetical, as pandas leaves
    them by default. Last come other numbers, words, and any objects that can be compared.
    """
    if not len(labels):
        return GroupOrder(labels)
    is_numeric = labels.dtype.kind in "biuf"
    if has_unit(labels) or (is_numeric and resemble_dates(labels.to_numpy())):
        return GroupOrder(labels)
    is_text = labels.inferred_type in ("string", "bytes")
    # A tuple such as (quarter, year) compares by its first entry, and so is read as text.
    is_worded = is_text or isinstance(labels[0], tuple)
    words = read_words(labels) if is_worded else WordOrder([])
    if isinstance(dtype, pd.CategoricalDtype) and dtype.ordered:
        is_alphabetical = is_text and dtype.categories.is_monotonic_increasing
        if not (words.is_stated and (words.is_dated or is_alphabetical)):
            return GroupOrder(pd.Index(dtype.categories.get_indexer(labels)), is_alphabetical)
    if words.is_stated:
        return GroupOrder(pd.Index(words.readings[0].ranks()))
    if is_numeric:
        return GroupOrder(labels)
    if is_text:
        return GroupOrder(None)
    try:
        return GroupOrder(pd.Index(labels.unique().sort_values().get_indexer(labels)))
    except TypeError:  # labels of several types, or of one that has no order
        return GroupOrder(None)
