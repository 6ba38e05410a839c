"""Recognising dates that were coded as numbers, such as 202012 for December 2020."""

from typing import Any, NamedTuple

import numpy as np

FIRST_YEAR, _LAST_YEAR = 1000, 2200


class Coding(NamedTuple):
    name: str
    factor: int  # that makes whole numbers of it
    parts: tuple[tuple[int, int, int], ...]  # after the year: radix, least and greatest value
    conversion: str  # Python that makes dates of the column c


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
    return bool(numbers.min() >= FIRST_YEAR and numbers.max() <= _LAST_YEAR)


def date_coding(values: np.ndarray) -> Coding | None:
    """The coding that every value fits, if there is one."""
    for coding in _CODINGS:
        scaled = np.asarray(values, dtype=np.float64) * coding.factor
        rest = np.round(scaled)
        fits = len(rest) > 0 and bool(np.abs(scaled - rest).max() < 0.02)
        for radix, least, greatest in reversed(coding.parts):
            if fits:
                rest, part = np.divmod(rest, radix)
                fits = least <= part.min() and part.max() <= greatest
        if fits and are_years(rest):
            return coding
    return None


def misleading_coding(times: np.ndarray) -> Coding | None:
    """The coding of a clock that jumps where a month or a year turns."""
    coding = date_coding(times)
    if coding is None:
        return None
    codes = np.unique(np.round(np.asarray(times, dtype=np.float64) * coding.factor))
    units = np.cumprod([radix for radix, _, _ in reversed(coding.parts)])
    turns = (np.diff(codes[:, None] // units, axis=0) > 0).any()
    return coding if turns and len(np.unique(np.diff(codes))) > 1 else None
