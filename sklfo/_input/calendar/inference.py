"""Finding the calendar of a series from its times."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import bdtr

from sklfo._input.calendar.clock import MONTH, elapsed, is_dated, months_since_zero, since_zero
from sklfo._input.calendar.steps import WORKING_DAYS, Calendar, most_strays, strays

_SPARSEST = 5.5  # steps in the median interval
_CHANCE = 0.05  # that a time of the week is taken to be closed when its rows are only absent
_SECOND = 1 / 86_400


def read_calendar(times: Any) -> Calendar | None:
    """The calendar of increasing times, some absent and a few stray; None if they are irregular."""
    intervals = np.diff(elapsed(times, times[0])) if len(times) > 1 else np.zeros(1)
    if intervals.min() <= 0:
        return None
    allowed = most_strays(len(times))
    for calendar in _candidates(times, intervals, allowed):
        counts = calendar.count(times)
        n_strays = strays(counts).sum()
        if n_strays <= allowed and np.median(np.diff(counts)) <= _SPARSEST:
            return replace(calendar, has_strays=bool(n_strays), zone=_named_zone(times))
    return None


def _candidates(times: Any, intervals: np.ndarray, allowed: int) -> Iterator[Calendar]:
    """The likeliest first."""
    # A stray splits an interval in two, so the shortest intervals may be no steps.
    for short in dict.fromkeys(np.sort(intervals)[[2 * allowed, 0]]):
        unit = intervals[(short / 1.15 <= intervals) & (intervals <= 1.15 * short)].mean()
        even = _even(times, intervals, unit, allowed)
        if is_dated(times):
            yield from _monthly(times, np.round(intervals), unit)
            if even is None or intervals.max() > 1.5 * even.step:
                yield from _weekly(times, unit, allowed, is_even=even is not None)
        if even is not None:
            yield even


def _is_whole(multiples: Any) -> Any:
    return (np.abs(multiples - np.round(multiples)) <= 0.1 + 0.01 * multiples) & (multiples > 0.5)


def _even(times: Any, intervals: np.ndarray, unit: float, allowed: int) -> Calendar | None:
    whole = _is_whole(intervals / unit)
    if (~whole).sum() > 2 * allowed:
        return None
    n_steps = np.round(intervals[whole] / unit).sum()
    step = float(intervals[whole].sum() / n_steps)
    if step < 1 and abs(round(1 / step) * step - 1) < min(1e-3, 0.1 / n_steps):
        step = 1 / round(1 / step)  # as in years with rounded decimals
    if is_dated(times) and step > 0.9 and abs(step - round(step)) < 0.05:
        step = float(round(step))  # despite clock changes
    return Calendar(step, times[[whole.argmax()]])


def _monthly(times: Any, days: np.ndarray, unit: float) -> Iterator[Calendar]:
    """Slots of whole months, or of a half or a third of one."""
    months = round(unit / MONTH) if unit > 0.75 * MONTH else 1 / round(MONTH / unit)
    by_days = unit < 365 and len(days) > 3 and days.min() > 0 and not (days % days.min()).any()
    if months < 1 / 3 or by_days:  # such as every 13th week
        return
    position = months_since_zero(times) / months
    phase, distances = _phase(position)
    if distances.mean() * max(1, months) > 0.12:
        return
    # Fiscal months, and stamps from another zone, may fall on either side of a month's end.
    plain = months >= 1 and (days % 7).any() and not (since_zero(times) % 1).any()
    phase, shift = _aligned(position, phase, plain)
    yield Calendar(months * MONTH, times[[distances.argmin()]], months, None, phase, shift)


def _weekly(times: Any, unit: float, allowed: int, *, is_even: bool) -> Iterator[Calendar]:
    """Slots of a day or a whole share of one by the local clock, of which some may be closed."""
    if not _SECOND / 2 < unit < 6 or (unit > 1.1 and is_even):
        return
    per_day = max(1, round(1 / unit))
    position = since_zero(times) / (1 / per_day)
    phase, distances = _phase(position)
    if (distances > 0.1).sum() > allowed:
        return
    phase, shift = _aligned(position, phase, per_day == 1)
    calendar = Calendar(1 / per_day, times[[distances.argmin()]], 0, None, phase, shift)
    slots = np.unique(np.floor(position + shift).astype(np.int64))
    for rare in (0.1, 0):
        is_open = _open_slots(slots, per_day, rare)
        if not is_open.all() or (unit < 1.1 and not is_even):
            yield replace(calendar, open_slots=np.flatnonzero(is_open))


def _phase(position: np.ndarray) -> tuple[float, np.ndarray]:
    """The typical fraction of these numbers, and how far each one's is from it."""
    mean = np.angle(np.exp(2j * np.pi * position).mean()) / (2 * np.pi)
    phase = float(round(mean + np.median((position - mean + 0.5) % 1 - 0.5), 6) % 1)
    return phase, np.abs((position - phase + 0.5) % 1 - 0.5)


def _aligned(position: np.ndarray, phase: float, plain: bool) -> tuple[float, float]:
    """The phase and shift: slots are true days or months if that will do, or else centred."""
    moved = np.floor(position) != np.floor(position + 0.5 - phase)
    return phase, 0.0 if plain and not moved.any() else 0.5 - phase


def _open_slots(slots: np.ndarray, per_day: int, rare: float) -> np.ndarray:
    """By day of the week and time of day. A closed slot has rows at most in the share ``rare``."""
    days = np.unique(slots // per_day)
    seen = np.bincount(np.arange(days[0], days[-1] + 1) % 7, minlength=7)
    present = np.bincount(days % 7, minlength=7)
    open_days = _is_open(present, seen, rare)
    weekend = np.setdiff1d(np.arange(7), WORKING_DAYS)
    if seen[weekend].any() and not present[weekend].any():  # so common that once is proof
        open_days[weekend] = False

    hits = np.bincount(slots % (7 * per_day), minlength=7 * per_day).reshape(7, per_day)
    seen = np.repeat(present[:, None], per_day, axis=1)  # holidays say nothing of the hours
    seen[days[0] % 7, : slots[0] % per_day] -= 1
    seen[days[-1] % 7, slots[-1] % per_day + 1 :] -= 1
    is_open = np.outer(open_days, _is_open(hits.sum(axis=0), seen.sum(axis=0), rare))
    is_open[is_open] = _is_open(hits[is_open], seen[is_open], rare)
    return is_open


def _is_open(hits: np.ndarray, seen: np.ndarray, rare: float) -> np.ndarray:
    """False for the slots that have fewer rows than chance and the other slots can explain."""
    empty = (seen > 1) & (hits <= np.maximum(rare * seen, (seen > 3) & (rare > 0)))
    filled = (hits[~empty].sum() + 0.5) / (seen[~empty].sum() + 1)
    if empty.all() or not empty.any():
        return np.ones(len(hits), dtype=bool)
    return ~(empty & (len(hits) * bdtr(hits, seen, filled) < _CHANCE))


def _named_zone(times: Any) -> Any:
    """A fixed offset may be only the summer or the winter of the true zone."""
    zone = getattr(times, "tz", None)
    return zone if zone is not None and zone.utcoffset(None) is None else None
