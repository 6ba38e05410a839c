"""Which steps each origin trains on and predicts, from sizes in steps or calendar spans."""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sklfo._input.calendar import Calendar, read_calendar
from sklfo._input.calendar.clock import DAY, EPOCH, elapsed
from sklfo._input.calendar.notes import step_name
from sklfo._input.dates.coded import are_years
from sklfo._input.sizes.durations import is_count, length, months_in


class Sizes(NamedTuple):
    """A splitter's arguments, each read as a number of steps, a duration or a date."""

    min_train_size: Any
    horizon: Any
    step: Any
    gap: Any
    max_train_size: Any
    origins: Sequence[Any] | None

    @property
    def has_spans(self) -> bool:
        """Whether durations decide what an origin trains on or predicts."""
        return not all(map(is_count, [self.horizon, self.gap, self.max_train_size or 0]))


class Blocks(NamedTuple):
    """Origin ``origins[i]`` trains from step ``starts[i]`` and predicts ``firsts[i]:stops[i]``."""

    starts: np.ndarray
    origins: np.ndarray
    firsts: np.ndarray
    stops: np.ndarray
    has_spans: bool = False
    # If spans decide what is predicted: the calendar's number of each step and of each lead 0.
    numbers: np.ndarray | None = None
    zeros: np.ndarray | None = None


class _Edges(NamedTuple):
    steps: np.ndarray  # the first at or after each time
    times: Any  # a DatetimeIndex, or None if no size needs times


def lay_out(sizes: Sizes, n_steps: int, labels: pd.Index | None, typed: Sizes) -> Blocks:
    """The blocks that lie within the series. ``typed`` has the sizes as given, for messages."""
    line = _Timeline(n_steps, labels, sizes, typed)
    if sizes.origins is None:
        known, predicted, wanted = _regular_edges(line, sizes, typed)
    else:
        predicted, wanted = line.find(sizes.origins, "origins"), True
        known = line.moved(predicted, sizes.gap, -1)
    ends = line.moved(predicted, sizes.horizon)
    origins, firsts, stops = known.steps, predicted.steps, ends.steps
    by_position = is_count(sizes.origins[0] if sizes.origins else sizes.min_train_size)
    faults = {
        "leaves nothing to train on": origins < (0 if by_position else 1),
        "leaves less than a horizon to predict": (stops > n_steps) | line.is_beyond(ends),
        "has no row within its horizon": stops <= firsts,
    }
    kept = np.flatnonzero(wanted & ~np.any(list(faults.values()), axis=0))
    repeats = kept[:-1][np.diff(origins[kept]) == 0]
    faults["has the same training rows as the next"] = np.isin(np.arange(len(origins)), repeats)
    for fault, found in faults.items():
        if sizes.origins and found.any():
            cutoff = sizes.origins[found.argmax()]
            is_year = by_position and are_years(np.array(cutoff))
            raise ValueError(
                f"{cutoff} in origins {fault}: {line.extent}. Take it out of the list"
                + (f", or write '{cutoff}' if it is a year and not a position." if is_year else ".")
            )
    if not len(kept):
        raise ValueError(
            f"The series is too short: it has {n_steps} time steps, which leaves no origin with "
            f"min_train_size={typed.min_train_size!r}, gap={typed.gap!r} and horizon="
            f"{typed.horizon!r}. Lower them, or give more data."
        )
    kept = np.setdiff1d(kept, repeats, assume_unique=True)
    window = sizes.max_train_size
    starts = 0 * origins if window is None else line.moved(known, window, -1).steps
    if (empty := (starts >= origins) & (origins > 0))[kept].any():
        raise ValueError(
            f"max_train_size={typed.max_train_size!r} holds no row to train on at time step "
            f"{origins[kept][empty[kept]][0]}. Give a longer duration, or a number of steps."
        )
    # A month from the 30th and from the 31st can end in the wrong order, by the time of day.
    starts, firsts, stops = (np.maximum.accumulate(one[kept]) for one in (starts, firsts, stops))
    blocks = Blocks(np.maximum(starts, 0), origins[kept], firsts, stops, sizes.has_spans)
    if is_count(sizes.horizon) and is_count(sizes.gap):
        return blocks
    numbers, zeros = line.lead_zeros(_Edges(origins[kept], known.times[kept]))
    return blocks._replace(numbers=numbers, zeros=zeros)


def _regular_edges(line: "_Timeline", sizes: Sizes, typed: Sizes) -> tuple[_Edges, _Edges, Any]:
    """Where training ends and prediction starts for each origin, and which of them are wanted."""
    first, dated = sizes.min_train_size, isinstance(sizes.min_train_size, pd.Timestamp)
    if dated or is_count(first):
        start = line.find([first], "min_train_size")
    else:
        start = line.moved(line.at(np.zeros(1, dtype=int)), first)
    origin = line.moved(start, sizes.gap, -1) if dated else start
    if not is_count(first) and (origin.steps[0] < 1 or start.steps[0] >= line.n_steps):
        raise ValueError(
            f"min_train_size={typed.min_train_size!r} leaves nothing to "
            f"{'train on' if origin.steps[0] < 1 else 'predict'}: {line.extent}"
            f"{f', with gap={typed.gap!r}' if sizes.gap else ''}. Choose a value within it."
        )
    if dated and not is_count(sizes.step):
        predicted = line.every(start, sizes.step)
        return line.moved(predicted, sizes.gap, -1), predicted, True
    known = line.every(origin, sizes.step)
    predicted = line.moved(known, sizes.gap)
    return known, predicted, predicted.steps >= start.steps[0]


class _Timeline:
    """The steps of a series, with their times if any size needs them."""

    def __init__(self, n_steps: int, labels: pd.Index | None, sizes: Sizes, typed: Sizes) -> None:
        self.n_steps, self._labels = n_steps, labels
        self._times: Any = None  # of each step and of the one that would come next
        given = sizes._replace(origins=sizes.origins and sizes.origins[0])._asdict()
        timed = {name: one for name, one in given.items() if not (one is None or is_count(one))}
        if not timed:
            return
        self._stamps: Any = _as_dates(labels, list(timed.values()))
        if self._stamps is None:
            name = next(iter(timed))
            raise ValueError(
                f"{name}={getattr(typed, name)!r} needs the date of each time step, and the data "
                "has none, or has a date column that repeats a date. Give X or y a time index, "
                "pass the dates or years as groups (or the names of their columns, as in "
                "groups=['year', 'month']), or give a number of steps."
            )
        calendar = read_calendar(self._stamps)
        _require_whole_steps(timed, typed, self._stamps, calendar)
        self._by_months = bool(calendar and calendar.months and any(map(months_in, timed.values())))
        times = _regularised(self._stamps, calendar, self._by_months)
        self._calendar = calendar if times is self._stamps else read_calendar(times)
        last = _wall_days(_days_to_next(times, self._calendar))
        self._times = times.append(self._add(times[-1:], last).as_unit(times.unit))

    @property
    def extent(self) -> str:
        if self._labels is None or isinstance(self._labels, pd.RangeIndex):
            return f"the series has {self.n_steps} time steps"
        return f"the series runs from {self._labels[0]} to {self._labels[-1]}"

    def at(self, steps: np.ndarray) -> _Edges:
        times = self._times
        return _Edges(steps, None if times is None else times[steps.clip(0, self.n_steps)])

    def find(self, cutoffs: Sequence[Any], name: str) -> _Edges:
        """Positions, or the first steps on or after dates."""
        if is_count(cutoffs[0]):
            return self.at(np.array(cutoffs))
        stamps = self._stamps
        dates = pd.DatetimeIndex([_in_zone(date, stamps.tz, name) for date in cutoffs])
        steps = stamps.searchsorted(dates.as_unit(stamps.unit))
        if self._by_months:
            return self.at(steps)
        # A date that is a stamp moves with it to the usual time of day.
        own = self.at(steps).times
        return _Edges(steps, dates.where(dates < own, own).where(~dates.isin(stamps), own))

    def moved(self, edges: _Edges, size: Any, sign: int = 1) -> _Edges:
        if is_count(size):
            return self.at(edges.steps + sign * size) if size else edges
        return self._edges(self._add(edges.times, sign * size))

    def every(self, start: _Edges, step: Any) -> _Edges:
        """From ``start`` to the end of the series."""
        times = start.times
        if is_count(step):
            steps, later = self.at(np.arange(start.steps[0], self.n_steps, step))
            return _Edges(steps, later if times is None else times.append(later[1:])[: len(steps)])
        # Each is a multiple away from the first, so that the 31st does not decay to the 28th.
        found: list[pd.Timestamp] = [times[0]]
        while found[-1] < self._times[-1]:
            found.append(self._add(times[0], len(found) * step))
        return self._edges(pd.DatetimeIndex(found))

    def is_beyond(self, edges: _Edges) -> Any:
        return self._times is not None and np.asarray(edges.times > self._times[-1])

    def lead_zeros(self, known: _Edges) -> tuple[np.ndarray, np.ndarray]:
        """Leads count the calendar's steps from each cutoff, whether they have a row or not."""
        if self._calendar is None:
            return np.arange(self.n_steps), known.steps - 1
        counts = self._calendar.count(self._times)
        skips = np.append(1, np.maximum(np.round(np.diff(counts)), 1)).astype(int)
        late = np.floor(counts[known.steps] - self._calendar.count(known.times)).astype(int)
        numbers = skips.cumsum()
        return numbers, numbers[known.steps] - 1 - late.clip(0, skips[known.steps] - 1)

    def _edges(self, times: pd.DatetimeIndex) -> _Edges:
        own = self._times
        times = times.as_unit(own.unit)
        return _Edges(own[:-1].searchsorted(times), times)

    def _add(self, times: Any, span: Any) -> Any:
        if isinstance(span, pd.Timedelta):
            return times + span.as_unit(times.unit)
        if self._by_months and months_in(span):
            span = pd.DateOffset(months=months_in(span))
        with warnings.catch_warnings(action="ignore", category=pd.errors.PerformanceWarning):
            return _localised(times.tz_localize(None) + span, times.tz)


def _require_whole_steps(
    sizes: dict[str, Any], typed: Sizes, stamps: pd.DatetimeIndex, calendar: Calendar | None
) -> None:
    """Refuse a duration that cannot hold a step, as "24ms" cannot where months were meant."""
    if calendar is None:
        least = np.diff(elapsed(stamps, stamps[0])).min() / 10 if len(stamps) > 1 else 0
    else:
        least = 0.85 * calendar.step  # so that 4 weeks pass for a month
    for name, size in sizes.items():
        if not isinstance(size, pd.Timestamp) and length(size) < least:
            step = f", which is {step_name(calendar)} here" if calendar else ""
            raise ValueError(
                f"{name}={getattr(typed, name)!r} is shorter than one time step{step}. Give a "
                "longer duration, or a number of steps."
            )


def _as_dates(labels: pd.Index | None, sizes: list[Any]) -> pd.DatetimeIndex | None:
    dates: Any = None
    if isinstance(labels, pd.DatetimeIndex | pd.PeriodIndex):
        dates = labels.to_timestamp() if isinstance(labels, pd.PeriodIndex) else labels
    elif isinstance(labels, pd.TimedeltaIndex):
        if not any(isinstance(size, pd.Timestamp) or months_in(size) for size in sizes):
            dates = EPOCH + labels
    elif labels is not None and labels.dtype.kind in "iuf" and len(labels):
        # Decimal years are often rounded, so they are moved to a whole month if one is near.
        months = 12 * (labels.to_numpy(float) - 1970)
        if are_years(labels) and np.abs(months - np.round(months)).max() < 0.1:
            dates = pd.DatetimeIndex(np.round(months).astype(int).astype("M8[M]").astype("M8[s]"))
    return dates if dates is None or dates.unit == "ns" else dates.as_unit("us")


def _regularised(stamps: pd.DatetimeIndex, calendar: Calendar | None, by_months: bool) -> Any:
    """Months at their starts and days at one time of day, so that spans hold whole steps."""
    if calendar is None or not (by_months or calendar.step % 1 == 0):
        return stamps
    if by_months:
        months, part = np.divmod(np.round(calendar.slots(stamps) * calendar.months, 6), 1)
        local = months.astype(int).astype("M8[M]") + np.round(30 * part).astype("m8[D]")
    else:
        local = np.round(calendar.days(stamps) * 86_400).astype("M8[s]")
    times = _localised(pd.DatetimeIndex(local.astype("M8[s]")).as_unit(stamps.unit), stamps.tz)
    return stamps if times.equals(stamps) else times


def _days_to_next(times: pd.DatetimeIndex, calendar: Calendar | None) -> float:
    """From the last time to where the next step would be."""
    if calendar is None:
        return float(np.median(np.diff(elapsed(times, times[0])))) if len(times) > 1 else 0
    if calendar.months:
        return np.ceil(31 * calendar.months)
    if calendar.open_slots is None:
        return calendar.step
    waits = (calendar.open_slots - calendar.slots(times[-1:]) - 1) % round(7 / calendar.step) + 1
    return float(waits.min()) * calendar.step


def _wall_days(days: float) -> pd.Timedelta | pd.DateOffset:
    if days < 1:
        return (days * DAY).round("us")
    return pd.DateOffset(days=int(days), seconds=round(days % 1 * 86_400))


def _in_zone(date: pd.Timestamp, zone: Any, name: str) -> pd.Timestamp:
    if date.tz is None:
        return _localised(date, zone)
    if zone is None:
        raise ValueError(f"{date} in {name} has a time zone, but the data has none. Drop it.")
    return date.tz_convert(zone)


def _localised(local: Any, zone: Any) -> Any:
    summer = True if isinstance(local, pd.Timestamp) else np.ones(len(local), dtype=bool)
    return local.tz_localize(zone, ambiguous=summer, nonexistent="shift_forward")
