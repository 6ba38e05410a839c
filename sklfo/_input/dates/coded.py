"""Recognising dates that were coded as numbers, such as 202012 for December 2020.

Such codes sort correctly but do not measure time: from 202012 to 202101 is one month, yet 89 units.
They are never converted, since they might be plain numbers; the user is told how to.
"""

from typing import Any, NamedTuple

import numpy as np

# Numbers in this range may be years.
FIRST_YEAR, _LAST_YEAR = 1000, 2200
# How far a scaled code may be from a whole number, since floats do not hold 2020.12 exactly.
_ROUNDING_TOLERANCE = 0.02


class Coding(NamedTuple):
    """One way to write a date as a number: the year, followed by fields of fixed width."""

    name: str
    factor: int  # multiplies the codes into whole numbers: 100 for 2020.12
    # The fields after the year, each as (radix, least value, greatest value). A month takes two
    # digits and runs from 1 to 12, so it is (100, 1, 12).
    parts: tuple[tuple[int, int, int], ...]
    conversion: str  # Python code that makes dates of a column c, to be quoted in a warning


def _by_format(form: str, text: str = "c.astype(int).astype(str)") -> str:
    return f"pd.to_datetime({text}, format='{form}')"


_MONTH, _DAY = (100, 1, 12), (100, 1, 31)
_QUARTERS = "pd.PeriodIndex.from_fields(year={0} // 10, quarter={0} % 10, freq='Q')"
_CODINGS = (
    Coding("yyyyq", 1, ((10, 1, 4),), _QUARTERS.format("c.astype(int)")),
    Coding("yyyymm", 1, (_MONTH,), _by_format("%Y%m")),
    Coding("yyyyww", 1, ((100, 0, 53),), _by_format("%G%V%u", "c.astype(int).astype(str) + '1'")),
    Coding("yyyyddd", 1, ((1000, 1, 366),), _by_format("%Y%j")),
    Coding("yyyymmdd", 1, (_MONTH, _DAY), _by_format("%Y%m%d")),
    Coding("yyyymmddhh", 1, (_MONTH, _DAY, (100, 0, 24)), _by_format("%Y%m%d%H")),
    Coding("yyyymmddhhmm", 1, (_MONTH, _DAY, (100, 0, 23), (100, 0, 59)), _by_format("%Y%m%d%H%M")),
    Coding("yyyy.q", 10, ((10, 1, 4),), _QUARTERS.format("(10 * c).round().astype(int)")),
    Coding("yyyy.mm", 100, (_MONTH,), _by_format("%Y.%m", "c.map('{:.2f}'.format)")),
)


def are_years(numbers: Any) -> bool:
    """Whether all the numbers lie in the range of plausible years."""
    return bool(numbers.min() >= FIRST_YEAR and numbers.max() <= _LAST_YEAR)


def date_coding(values: np.ndarray) -> Coding | None:
    """The first coding under which every value has a valid year and fields; else None."""
    for coding in _CODINGS:
        scaled = np.asarray(values, dtype=np.float64) * coding.factor
        rest = np.round(scaled)
        fits = len(rest) > 0 and bool(np.abs(scaled - rest).max() < _ROUNDING_TOLERANCE)
        for radix, least, greatest in reversed(coding.parts):
            if fits:
                rest, part = np.divmod(rest, radix)
                fits = least <= part.min() and part.max() <= greatest
        if fits and are_years(rest):
            return coding
    return None


def resemble_dates(numbers: np.ndarray) -> bool:
    """Whether the numbers may be years, or dates coded as in 202012."""
    # Both kinds are finite and have four digits or more, which rules out most columns at once.
    if numbers[0] < FIRST_YEAR or not np.isfinite(numbers).all():
        return False
    return are_years(numbers) or date_coding(numbers) is not None


def misleading_coding(times: np.ndarray) -> Coding | None:
    """The coding of the times, if taking them for plain numbers would distort them; else None.

    It would if a field rolls over, as at a new year, and the codes are unevenly spaced.

    >>> misleading_coding(np.array([202011, 202012, 202101])).name
    'yyyymm'
    >>> misleading_coding(np.array([202010, 202011, 202012])) is None
    True
    """
    coding = date_coding(times)
    if coding is None:
        return None
    codes = np.unique(np.round(np.asarray(times, dtype=np.float64) * coding.factor))
    # Dividing by a unit drops the last fields: 20201231 // 100 is the month, // 10000 the year.
    units = np.cumprod([radix for radix, _, _ in reversed(coding.parts)])
    rolls_over = (np.diff(codes[:, None] // units, axis=0) > 0).any()
    return coding if rolls_over and len(np.unique(np.diff(codes))) > 1 else None
