"""The order that labels in words have, such as FY1985, 2019H2 or "week 3".

A label's *fields* are its numbers, with the name of a month counting as one. A *reading* ranks the
fields from the most significant to the least, which orders the labels. Labels *state* an order if
they have one reading beyond doubt. Others only *suggest* one: "batch 7" need not follow "batch 3",
Jan-15 may be a month or a day, and "week 1" may come after "week 52".
"""

import re
from collections import Counter
from itertools import permutations
from typing import NamedTuple

import numpy as np
import pandas as pd

from sklfo._input.dates.text import IGNORED_WORDS, MONTH_NUMBERS

# A number in this range is a year whatever the words around it. Lower ones are often serial
# numbers.
_FIRST_YEAR, _LAST_YEAR = 1500, 2200
_CALENDAR_YEAR_WORDS = {"y", "yr", "year", "cy"}
# The number after one of these is a year, however few its digits.
_YEAR_WORDS = _CALENDAR_YEAR_WORDS | {"fy", "ay", "sy", "fiscal"}
# After these words, greater numbers are earlier.
_BACKWARD_WORDS = {"bc", "bce", "bp", "ago", "before", "minus", "lag"}
# Words that count time, each with the counts after which it may start again.
_CYCLES_BY_WORD = {
    word: cycles
    for words, cycles in [
        ("t time step timestep wave round", ()),
        ("q qtr quarter", (4,)),
        ("s half semester term trimester", (2, 3)),
        ("m month", (12,)),
        ("p period", (12, 13)),
        ("w wk week kw", (52, 53)),
        ("d day", (7, 28, 29, 30, 31, 365, 366)),
        ("h hour", (2, 24)),
    ]
    for word in words.split()
}
# What a field of unknown meaning may start again after. 100 is for years of two digits.
_ALL_CYCLES = (*{cycle for cycles in _CYCLES_BY_WORD.values() for cycle in cycles}, 60, 100)
# Parts of a year that are numbered from 1 in fiscal years too, so that their numbers give their
# order. Weeks and months are not: a fiscal year may start with week 40.
_PARTS_OF_ANY_YEAR = {"q", "qtr", "quarter", "h", "half", "s", "semester", "term", "trimester"}
_PARTS_OF_ANY_YEAR |= {"p", "period", "t", "wave", "round"}
# Labels with more fields have too many readings to suggest anything.
_MAX_FIELDS = 3


class Reading(NamedTuple):
    keys: np.ndarray  # a row of fields for each label, the most significant first; NaN if unread
    wraps: np.ndarray  # for each field, whether it may start again, as weeks do after 52

    def ranks(self) -> np.ndarray:
        """Each label's place among the distinct keys, with NaN for one that was not read."""
        is_read, ranks = ~np.isnan(self.keys[:, 0]), np.full(len(self.keys), np.nan)
        ranks[is_read] = np.unique(self.keys[is_read], axis=0, return_inverse=True)[1].ravel()
        return ranks

    def advances(self) -> np.ndarray:
        """How many ranks each label lies after the last one that was read; 0 if either is lacking.

        A field that falls to its least value from more than twice that has started again, which
        counts as an advance of 1 if the field ``wraps``.
        """
        ranks = self.ranks()
        rows = np.flatnonzero(~np.isnan(ranks))
        keys, moves = self.keys[rows], np.diff(ranks[rows])
        field = (keys[1:] != keys[:-1]).argmax(axis=1)
        before, after = (one[np.arange(len(field)), field] for one in (keys[:-1], keys[1:]))
        restarts = self.wraps[field] & (after == keys.min(axis=0)[field]) & (2 * after < before)
        advances = np.zeros(len(ranks))
        advances[rows[1:]] = np.where(restarts, 1, moves)
        return advances


class WordOrder(NamedTuple):
    readings: list[Reading]  # none if the labels hold no numbers
    is_stated: bool = False
    is_dated: bool = False  # whether the labels hold a year, or are dates without one
    counts_time: bool = False  # whether they are a count with a word of time, as in "week 3"

    def advances(self) -> np.ndarray | None:
        """``Reading.advances`` under the reading that goes back least often; None without any."""
        found = [reading.advances() for reading in self.readings]
        return min(found, key=lambda advances: (advances < 0).sum(), default=None)

    def years(self) -> np.ndarray | None:
        """Each label's year, if that is all that the labels state; else None."""
        if not self.is_stated or (keys := self.readings[0].keys).shape[1] > 1:
            return None
        return keys[:, 0].astype(np.int64) if keys.min() >= _FIRST_YEAR else None


class _Label(NamedTuple):
    words: frozenset[str]
    year: float  # NaN if it has none
    fields: tuple[float, ...]  # without the year
    is_span: bool  # whether it names two years, as 2005/06 does
    names_month: bool
    is_time_of_day: bool  # such as 09:30:00, which is no date although it has three numbers
    may_be_negative: bool  # whether a dash comes before its only number, as in t-3

    @property
    def form(self) -> tuple[frozenset[str], int]:
        return self.words, len(self.fields)


def read_words(labels: pd.Index) -> WordOrder:
    """The order that these labels state or suggest. They may repeat, and need not all be text.

    >>> order = read_words(pd.Index(["Q1 FY00", "Q4 FY99"]))
    >>> order.is_stated, order.readings[0].ranks().tolist()
    (True, [1.0, 0.0])
    >>> read_words(pd.Index(["week 52", "week 1"])).is_stated
    False
    """
    codes, distinct = pd.factorize(np.asarray(labels, dtype=object), use_na_sentinel=False)
    parsed = [_parse(str(label)) for label in distinct]
    if any(label.words & _BACKWARD_WORDS for label in parsed):
        return WordOrder([])
    years = across_century_turn(np.array([label.year for label in parsed]))
    order = _with_years(parsed, years) if np.isnan(years).mean() < 0.5 else _without_years(parsed)
    # An order is stated only if every distinct label was read, and got a rank of its own.
    is_stated = order.is_stated and order.readings[0].ranks().max() == len(distinct) - 1
    by_row = [reading._replace(keys=reading.keys[codes]) for reading in order.readings]
    return order._replace(readings=by_row, is_stated=bool(is_stated))


def across_century_turn(years: np.ndarray) -> np.ndarray:
    """Years of two digits, counted on past 99 if a gap of over 50 shows that the century turned."""
    distinct = np.unique(years[~np.isnan(years)])
    gaps = np.diff(distinct)
    if not len(gaps) or distinct[-1] > 99 or gaps.max() <= 50:
        return years
    return np.where(years <= distinct[gaps.argmax()], years + 100, years)


def _parse(text: str) -> _Label:
    tokens = [t for t in re.findall(r"\d+|[^\W\d_]+", text.lower()) if t not in IGNORED_WORDS]
    words, fields, year, is_span, year_at = set[str](), list[float](), np.nan, False, -2
    for at, token in enumerate(tokens):
        if not token.isdecimal():
            if token in MONTH_NUMBERS:
                fields.append(MONTH_NUMBERS[token])
            else:
                words.add(token)
        elif np.isnan(year) and (
            _FIRST_YEAR <= float(token) <= _LAST_YEAR or (at and tokens[at - 1] in _YEAR_WORDS)
        ):
            year, year_at = float(token), at
        elif at == year_at + 1 and float(token) in (year + 1, (year + 1) % 100):
            is_span = True
        else:
            fields.append(float(token))
    names_month = any(token in MONTH_NUMBERS for token in tokens)
    dashed = len(fields) == 1 and bool(re.search(r"[-\N{MINUS SIGN}]\d", text))
    return _Label(frozenset(words), year, tuple(fields), is_span, names_month, ":" in text, dashed)


def _with_years(labels: list[_Label], years: np.ndarray) -> WordOrder:
    """The year comes first. Other fields count only if a year has several labels."""
    first = labels[0]
    is_one_form = all(label.form == first.form for label in labels)
    if pd.Index(years).is_unique or not is_one_form or not 0 < len(first.fields) < _MAX_FIELDS:
        return WordOrder([Reading(years[:, None], np.array([False]))], True, is_dated=True)
    readings = _after_years(years, np.array([label.fields for label in labels]), _ALL_CYCLES)
    units = first.words - _YEAR_WORDS - {"season"}
    is_calendar_year = first.words <= _CALENDAR_YEAR_WORDS | set(_CYCLES_BY_WORD) and not any(
        label.is_span for label in labels
    )
    counts_from_year_start = is_calendar_year or (bool(units) and units <= _PARTS_OF_ANY_YEAR)
    return WordOrder(readings, counts_from_year_start and len(readings) == 1, is_dated=True)


def _without_years(labels: list[_Label]) -> WordOrder:
    """The labels of the commonest form are read, so that a stray "Total" hides no disorder."""
    form = words, n_fields = Counter(label.form for label in labels).most_common(1)[0][0]
    if not 0 < n_fields <= _MAX_FIELDS:
        return WordOrder([])
    unread = (np.nan,) * n_fields
    fields = np.array([label.fields if label.form == form else unread for label in labels])
    names_month = any(label.names_month for label in labels if label.form == form)
    is_short_date = not words and np.nanmax(fields) < 100 and n_fields >= (2 if names_month else 3)
    if is_short_date and not labels[0].is_time_of_day:
        return WordOrder(_readings_of_short_dates(fields), is_dated=True)
    if len(words) == n_fields == 1 and (unit := next(iter(words))) in _CYCLES_BY_WORD:
        readings = _every_reading(fields, _CYCLES_BY_WORD[unit])
        may_fall = readings[0].wraps[0] or any(label.may_be_negative for label in labels)
        # Without a year, w9 may be a ward and s9 a store.
        is_clear = len(unit) > 1 or unit == "t"
        return WordOrder(readings, is_stated=is_clear and not may_fall, counts_time=True)
    return WordOrder(_every_reading(fields, _ALL_CYCLES))


def _readings_of_short_dates(fields: np.ndarray) -> list[Reading]:
    """For dates such as Jan-15 or 01/02/99, in which a field that passes 31 must be the year."""
    is_year = np.nanmax(fields, axis=0) > 31
    if is_year.sum() != 1:
        return _every_reading(fields, _ALL_CYCLES)
    years = across_century_turn(fields[:, is_year.argmax()])
    return _after_years(years, fields[:, ~is_year], cycles=())


def _after_years(years: np.ndarray, fields: np.ndarray, cycles: tuple[int, ...]) -> list[Reading]:
    """``_every_reading`` of the fields, with the years in front."""
    return [
        Reading(np.column_stack([years, one.keys]), np.append(False, one.wraps))
        for one in _every_reading(fields, cycles)
    ]


def _every_reading(fields: np.ndarray, cycles: tuple[int, ...]) -> list[Reading]:
    """A reading for each order of the columns of ``fields``."""
    wraps = np.array([_may_wrap(column, cycles) for column in fields.T])
    orders = map(list, permutations(range(fields.shape[1])))
    return [Reading(fields[:, order], wraps[order]) for order in orders]


def _may_wrap(field: np.ndarray, cycles: tuple[int, ...]) -> bool:
    """Whether a count may have started again after one of these ``cycles``.

    It may if the way from its greatest value round to its least is no longer than the longest gap
    between its values. That holds for the weeks 1 to 52, and for 40 to 52 with 1 to 20, but not for
    1 to 40.
    """
    values = np.unique(field[~np.isnan(field)])
    ways_round = (cycle - values[-1] + values[0] for cycle in cycles if cycle >= values[-1])
    return bool(min(ways_round, default=np.inf) <= np.diff(values).max(initial=1))
