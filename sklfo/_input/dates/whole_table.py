"""Labels that look like dates, but whose meaning shows only in the whole table.

Alone, 2005/06 is June 2005, but among 2004/05 and 2006/07 it is a season. Likewise 2015-W01 starts
on 29 December, as an ISO week, unless the table has a week that ISO lacks. An estimator meets a few
rows at a time and would misread them, so such labels are dated once, before the table is split.
"""

import re
from datetime import date, timedelta
from typing import NamedTuple

import numpy as np
import pandas as pd

from sklfo._input.dates.any_year import date_index

# 2005-2006 is left out. It cannot be taken for a date, and so stays a label in words.
_SEASON = re.compile(r"(\d{4})(?:[/-](\d{2})|/(\d{4}))")
_MONTH = re.compile(r"\d{4}[/-](0[1-9]|1[0-2])")
_WEEK = re.compile(r"(\d{4})[\s,./-]*W[\s,./-]*(\d{1,2})", re.IGNORECASE)


class TableDates(NamedTuple):
    dates: pd.DatetimeIndex
    kind: str  # what the labels are, for a message
    dating: str  # how they were given their dates


def read_by_table(texts: pd.Index, name: str) -> TableDates | None:
    """The dates of seasons or of epidemiological weeks; None for any other texts.

    ``name`` is for messages.
    """
    first = texts.dropna()[0]
    if not isinstance(first, str):
        return None
    is_week = bool(_WEEK.fullmatch(first.strip()))
    if not (is_week or _SEASON.fullmatch(first.strip())):
        return None
    codes, distinct = pd.factorize(np.asarray(texts, dtype=object))
    labels = [str(text).strip() for text in distinct]
    if is_week:
        days = list(map(_mmwr_start, labels))
        lacking = [one for one, day in zip(labels, days, strict=True) if day and _lacks_in_iso(one)]
        if not lacking:
            return None
        kind = f"epidemiological (MMWR) weeks, since ISO weeks have no {lacking[0]}"
        dating = "Each is dated by its Sunday."
    else:
        days = list(map(_season_end, labels))
        seasons = [label for label, day in zip(labels, days, strict=True) if day]
        # Labels that are all valid months are seasons only if there are several, and all fit.
        may_be_months = all(map(_MONTH.fullmatch, labels))
        if 2 * len(seasons) <= len(labels) or (
            may_be_months and len(seasons) < max(2, len(labels))
        ):
            return None
        kind = f"seasons or fiscal years, such as {seasons[0]}"
        # A cutoff picks the first step on or after it, so any date in 2005 then picks 2005/06.
        dating = "Each is dated by the 31 December within it."
    for code, label in enumerate(labels):
        if label and days[code] is None:
            raise ValueError(
                f"{name} holds {kind}, but {label!r} at row {(codes == code).argmax()} is not one "
                "of them. Correct or drop that row."
            )
    # The code of a missing text is -1, which picks the None at the end.
    return TableDates(date_index([*days, None])[codes], kind, dating)


def _season_end(text: str) -> date | None:
    """The last day of the first year in a label such as 2005/06; None for any other text."""
    if (found := _SEASON.fullmatch(text)) is None:
        return None
    year, following = int(found[1]), int(found[2] or found[3])
    return date(year, 12, 31) if year and following in (year + 1, (year + 1) % 100) else None


def _mmwr_start(text: str) -> date | None:
    """The Sunday that starts a week such as 2014-W53; None if there is no such week.

    MMWR weeks run from Sunday to Saturday, and the first of a year holds 4 January.
    """
    if (found := _WEEK.fullmatch(text)) is None or int(found[1]) < 2:
        return None
    year, week = int(found[1]), int(found[2])
    fourth = date(year, 1, 4)
    sunday = fourth + timedelta(days=7 * (week - 1) - fourth.isoweekday() % 7)
    # A week belongs to the year of its Wednesday.
    return sunday if (sunday + timedelta(days=3)).year == year else None


def _lacks_in_iso(text: str) -> bool:
    year, week = map(int, re.findall(r"\d+", text))
    return week > date(year, 12, 28).isocalendar().week  # that day is in the year's last week
