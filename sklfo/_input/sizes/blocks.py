"""Which steps each origin trains on and predicts, from sizes in steps or in calendar time.

Here a *step* is one of the series' own time steps, which have rows, numbered from 0. An *origin* is
the number of steps that are known when a forecast is made. Each origin has four edges:

    start of training --max_train_size--> origin --gap--> first predicted --horizon--> stop

An edge has both a step and a time. A count moves the step and a duration moves the time, and the
other is then looked up, so the two kinds of size can be mixed freely.
"""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sklfo._input.calendar import Calendar, read_calendar
from sklfo._input.calendar.clock import DAY, EPOCH, elapsed
from sklfo._input.calendar.notes import step_name
from sklfo._input.dates.any_year import date_index, period_starts
from sklfo._input.dates.coded import are_years
from sklfo._input.order.words import read_words
from sklfo._input.sizes.advice import if_meant_as_label, needs_dates
from sklfo._input.sizes.durations import is_count, length, months_in

# A duration must be at least this share of a step. It is below 1 so that 4 weeks pass for a month.
_MIN_SHARE_OF_STEP = 0.85
# How far a decimal year may be from the start of a month, in months. Rounding to two decimals, as
# in 2020.08 for February, moves it by up to 0.06.
_DECIMAL_YEAR_TOLERANCE = 0.1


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
    """The steps that each origin trains on and predicts.

    Origin i trains on the steps ``starts[i]:origins[i]``, and predicts its *block*, the steps
    ``firsts[i]:stops[i]``.
    """

    starts: np.ndarray
    origins: np.ndarray
    firsts: np.ndarray
    stops: np.ndarray
    has_spans: bool = False  # whether horizon, gap or max_train_size is a duration
    # If horizon or gap is a duration, step s lies numbers[s] - zeros[i] calendar steps ahead of
    # origin i (its lead), counting the steps that have no row. Otherwise both are None.
    numbers: np.ndarray | None = None
    zeros: np.ndarray | None = None


class _Edges(NamedTuple):
    """Points at which the series is cut, one for each origin.

    The time is kept beside the step because an edge may lie between steps. If 1 June is a Saturday,
    its step is Monday the 3rd, but a month from that edge must end on 1 July.
    """

    steps: np.ndarray  # for each edge, the first step at or after it
    times: Any  # the edges as a DatetimeIndex; None if every size is a count


def lay_out(
    sizes: Sizes,
    n_steps: int,
    labels: pd.Index | None,
    as_given: Sizes,
    why_undated: str | None = None,
) -> Blocks:
    """The blocks of a series. Its ``labels`` are needed only if a size is a date or a duration.

    An origin that does not fit the series is left out, or is an error if the user listed it.
    ``as_given`` holds the sizes as the user wrote them, and ``why_undated`` any reason for which
    the table's times did not become labels. Both are for messages.

    >>> sizes = Sizes(2, horizon=2, step=1, gap=1, max_train_size=None, origins=None)
    >>> blocks = lay_out(sizes, 6, None, sizes)
    >>> blocks.origins.tolist(), blocks.firsts.tolist(), blocks.stops.tolist()
    ([2, 3], [3, 4], [5, 6])
    """
    timeline = _Timeline(n_steps, labels, sizes, as_given, why_undated)
    if sizes.origins is None:
        train_ends, test_starts, is_wanted = _regular_edges(timeline, sizes, as_given)
    else:
        test_starts, is_wanted = timeline.find(sizes.origins, "origins"), True
        train_ends = timeline.moved(test_starts, sizes.gap, -1)
    test_ends = timeline.moved(test_starts, sizes.horizon)
    origins, firsts, stops = train_ends.steps, test_starts.steps, test_ends.steps
    # Origin 0, which predicts from the prior alone, has to be asked for by number.
    by_position = is_count(sizes.origins[0] if sizes.origins else sizes.min_train_size)
    faults = {
        "leaves nothing to train on": origins < (0 if by_position else 1),
        "leaves less than a horizon to predict": (stops > n_steps) | timeline.is_beyond(test_ends),
        "has no row within its horizon": stops <= firsts,
    }
    kept = np.flatnonzero(is_wanted & ~np.any(list(faults.values()), axis=0))
    # Origins must rise, so one is kept only if every later one trains on more. Two cutoffs may have
    # no row between them, and a month before noon on 30 March is later than a month before the
    # morning of 31 March, since both fall on the last day of February.
    least_later = np.minimum.accumulate(origins[kept][::-1])[::-1][1:]
    repeats = kept[:-1][origins[kept][:-1] >= least_later]
    faults["has the same training rows as a later one, or more"] = np.isin(
        np.arange(len(origins)), repeats
    )
    for fault, found in faults.items():
        if sizes.origins and found.any():
            cutoff = sizes.origins[found.argmax()]
            raise ValueError(
                f"{cutoff} in origins {fault}: {timeline.extent}. Take it out of the list."
                + if_meant_as_label(cutoff, labels, why_undated)
            )
    if not len(kept):
        raise ValueError(
            f"The series is too short: it has {n_steps} time steps, which leaves no origin with "
            f"min_train_size={as_given.min_train_size!r}, gap={as_given.gap!r} and horizon="
            f"{as_given.horizon!r}. Lower them, or give more data."
            + if_meant_as_label(sizes.min_train_size, labels, why_undated)
        )
    kept = np.setdiff1d(kept, repeats, assume_unique=True)
    window = sizes.max_train_size
    starts = 0 * origins if window is None else timeline.moved(train_ends, window, -1).steps
    if (empty := (starts >= origins) & (origins > 0))[kept].any():
        raise ValueError(
            f"max_train_size={as_given.max_train_size!r} holds no row to train on at time step "
            f"{origins[kept][empty[kept]][0]}. Give a longer duration, or a number of steps."
        )
    # A month from the 30th and from the 31st can end in the wrong order, by the time of day.
    starts, firsts, stops = (np.maximum.accumulate(one[kept]) for one in (starts, firsts, stops))
    blocks = Blocks(np.maximum(starts, 0), origins[kept], firsts, stops, sizes.has_spans)
    if is_count(sizes.horizon) and is_count(sizes.gap):
        return blocks
    numbers, zeros = timeline.lead_zeros(_Edges(origins[kept], train_ends.times[kept]))
    return blocks._replace(numbers=numbers, zeros=zeros)


def _regular_edges(
    timeline: "_Timeline", sizes: Sizes, as_given: Sizes
) -> tuple[_Edges, _Edges, Any]:
    """The origins that ``min_train_size`` and ``step`` give, up to the end of the series.

    Returns the edges at which training ends, those at which prediction starts, and a mask (or True)
    for the origins to keep. A count or a duration as ``min_train_size`` fixes the first end of
    training, but a date fixes the first start of prediction.
    """
    first, dated = sizes.min_train_size, isinstance(sizes.min_train_size, pd.Timestamp)
    if dated or is_count(first):
        start = timeline.find([first], "min_train_size")
    else:
        start = timeline.moved(timeline.at(np.zeros(1, dtype=int)), first)
    origin = timeline.moved(start, sizes.gap, -1) if dated else start
    if not is_count(first) and (origin.steps[0] < 1 or start.steps[0] >= timeline.n_steps):
        raise ValueError(
            f"min_train_size={as_given.min_train_size!r} leaves nothing to "
            f"{'train on' if origin.steps[0] < 1 else 'predict'}: {timeline.extent}"
            f"{f', with gap={as_given.gap!r}' if sizes.gap else ''}. Choose a value within it."
        )
    # A date names the first step to predict, so later predictions start whole durations after it.
    if dated and not is_count(sizes.step):
        test_starts = timeline.every(start, sizes.step)
        return timeline.moved(test_starts, sizes.gap, -1), test_starts, True
    train_ends = timeline.every(origin, sizes.step)
    test_starts = timeline.moved(train_ends, sizes.gap)
    # Going back by the gap and forward again can land before the date that was asked for.
    return train_ends, test_starts, test_starts.steps >= start.steps[0]


class _Timeline:
    """The steps of a series, on which edges are found and moved.

    If any size is a date or a duration, the timeline holds two sets of times. ``_stamps`` are the
    steps' labels as dates, and the user's dates are looked up in them. ``_times`` are the stamps
    after ``_regularised``, followed by the time at which the next step would come, and durations
    are measured on them. ``_by_months`` says that both the calendar and some size go by months.
    """

    def __init__(
        self,
        n_steps: int,
        labels: pd.Index | None,
        sizes: Sizes,
        as_given: Sizes,
        why_undated: str | None,
    ) -> None:
        self.n_steps, self._labels = n_steps, labels
        self._times: Any = None  # stays None if every size is a count
        given = sizes._replace(origins=sizes.origins and sizes.origins[0])._asdict()
        timed = {name: one for name, one in given.items() if not (one is None or is_count(one))}
        if not timed:
            return
        self._stamps: Any = _as_dates(labels, list(timed.values()))
        if self._stamps is None:
            name = next(iter(timed))
            raise ValueError(
                needs_dates(f"{name}={getattr(as_given, name)!r}", labels, why_undated)
            )
        calendar = read_calendar(self._stamps)
        _require_whole_steps(timed, as_given, self._stamps, calendar)
        self._by_months = bool(calendar and calendar.months and any(map(months_in, timed.values())))
        times = _regularised(self._stamps, calendar, self._by_months)
        self._calendar = calendar if times is self._stamps else read_calendar(times)
        to_next = _as_duration(_days_to_next(times, self._calendar))
        self._times = times.append(self._add(times[-1:], to_next).as_unit(times.unit))

    @property
    def extent(self) -> str:
        """A clause for messages that says how far the series runs."""
        if self._labels is None or isinstance(self._labels, pd.RangeIndex):
            return f"the series has {self.n_steps} time steps"
        return f"the series runs from {self._labels[0]} to {self._labels[-1]}"

    def at(self, steps: np.ndarray) -> _Edges:
        """The edges at these steps. One outside the series gets the time of the nearer end."""
        times = self._times
        return _Edges(steps, None if times is None else times[steps.clip(0, self.n_steps)])

    def find(self, cutoffs: Sequence[Any], name: str) -> _Edges:
        """The edges at positions or at dates. A date's step is the first on or after it."""
        if is_count(cutoffs[0]):
            return self.at(np.array(cutoffs))
        stamps = self._stamps
        dates = date_index([_in_zone(date, stamps.tz, name) for date in cutoffs])
        steps = stamps.searchsorted(dates.as_unit(stamps.unit))
        if self._by_months:
            return self.at(steps)
        # Regularising may have moved a step's time. An edge must not come after its step, and a
        # date that is one of the stamps moves with that stamp.
        step_times = self.at(steps).times
        times = dates.where(dates < step_times, step_times)
        return _Edges(steps, times.where(~dates.isin(stamps), step_times))

    def moved(self, edges: _Edges, size: Any, sign: int = 1) -> _Edges:
        """The edges moved by a count or a duration: forward, or back if ``sign`` is -1."""
        if is_count(size):
            return self.at(edges.steps + sign * size) if size else edges
        return self._edges(self._add(edges.times, sign * size))

    def every(self, start: _Edges, step: Any) -> _Edges:
        """Edges ``step`` apart, from the single edge ``start`` to the end of the series."""
        times = start.times
        if is_count(step):
            steps, later = self.at(np.arange(start.steps[0], self.n_steps, step))
            # The first edge keeps its own time, which may lie before its step.
            return _Edges(steps, later if times is None else times.append(later[1:])[: len(steps)])
        # Add multiples to the first edge: month by month, the 31st would decay to the 28th.
        found: list[pd.Timestamp] = [times[0]]
        while found[-1] < self._times[-1]:
            found.append(self._add(times[0], len(found) * step))
        return self._edges(date_index(found))

    def is_beyond(self, edges: _Edges) -> Any:
        """Whether each edge is later than the next step would be, and so beyond the data."""
        return self._times is not None and np.asarray(edges.times > self._times[-1])

    def lead_zeros(self, train_ends: _Edges) -> tuple[np.ndarray, np.ndarray]:
        """The ``numbers`` and ``zeros`` of ``Blocks``, from which leads are worked out.

        Leads count the calendar's steps from the end of training, with or without a row. If daily
        rows skip from 2 to 5 January and training ends before the 3rd, the 5th has lead 3. Without
        a calendar, leads count the series' own steps.
        """
        origins = train_ends.steps
        if self._calendar is None:
            return np.arange(self.n_steps), origins - 1
        counts = self._calendar.count(self._times)
        # The calendar steps from each step's predecessor to it. A stray counts as a step.
        advances = np.append(1, np.maximum(np.round(np.diff(counts)), 1)).astype(int)
        # The calendar steps without a row between the end of training and the next row.
        absent = np.floor(counts[origins] - self._calendar.count(train_ends.times)).astype(int)
        numbers = advances.cumsum()
        return numbers, numbers[origins] - 1 - absent.clip(0, advances[origins] - 1)

    def _edges(self, times: pd.DatetimeIndex) -> _Edges:
        """The edges at these times."""
        own = self._times
        times = times.as_unit(own.unit)
        return _Edges(own[:-1].searchsorted(times), times)

    def _add(self, times: Any, span: Any) -> Any:
        """The times plus a duration: a Timedelta as elapsed time, an offset on the local clock."""
        if isinstance(span, pd.Timedelta):
            return times + span.as_unit(times.unit)
        # The times are starts of months, from which an offset such as MonthEnd would fall short.
        if self._by_months and months_in(span):
            span = pd.DateOffset(months=months_in(span))
        # pandas warns of offsets that it has to add to one date at a time.
        with warnings.catch_warnings(action="ignore", category=pd.errors.PerformanceWarning):
            return _localised(times.tz_localize(None) + span, times.tz)


def _require_whole_steps(
    sizes: dict[str, Any], as_given: Sizes, stamps: pd.DatetimeIndex, calendar: Calendar | None
) -> None:
    """Refuse a duration shorter than one step, such as "24ms" where months were meant.

    As a window it would hold next to no rows, and as ``step`` it would give countless origins.
    """
    if calendar is None:
        # Irregular dates have no step, so refuse only what is far below their least interval.
        least = np.diff(elapsed(stamps, stamps[0])).min() / 10 if len(stamps) > 1 else 0
    else:
        least = _MIN_SHARE_OF_STEP * calendar.step
    for name, size in sizes.items():
        if not isinstance(size, pd.Timestamp) and length(size) < least:
            step = f", which is {step_name(calendar)} here" if calendar else ""
            raise ValueError(
                f"{name}={getattr(as_given, name)!r} is shorter than one time step{step}. Give a "
                "longer duration, or a number of steps."
            )


def _as_dates(labels: pd.Index | None, sizes: list[Any]) -> pd.DatetimeIndex | None:
    """The labels as dates on which these sizes can be measured; None if they cannot be made so.

    Periods give their starts, and years (whole, decimal or as in FY1985) the starts of months.
    Timedeltas are counted from 1970, which serves only if no size is a date or a number of months.
    """
    dates: Any = None
    if labels is not None and labels.inferred_type == "string":
        years = read_words(labels).years()
        labels = None if years is None else pd.Index(years)
    if isinstance(labels, pd.DatetimeIndex | pd.PeriodIndex):
        dates = period_starts(labels) if isinstance(labels, pd.PeriodIndex) else labels
    elif isinstance(labels, pd.TimedeltaIndex):
        if not any(isinstance(size, pd.Timestamp) or months_in(size) for size in sizes):
            dates = EPOCH + labels
    elif labels is not None and labels.dtype.kind in "iuf" and len(labels):
        months = 12 * (labels.to_numpy(float) - 1970)
        if are_years(labels) and np.abs(months - np.round(months)).max() < _DECIMAL_YEAR_TOLERANCE:
            dates = pd.DatetimeIndex(np.round(months).astype(int).astype("M8[M]").astype("M8[s]"))
    # In a coarser unit than microseconds, a duration would be truncated when it is added.
    return dates if dates is None or dates.unit == "ns" else dates.as_unit("us")


def _regularised(stamps: pd.DatetimeIndex, calendar: Calendar | None, by_months: bool) -> Any:
    """The stamps, moved so that durations hold whole steps; the same object if none moves.

    With ``by_months``, each goes to the start of its slot: a month after 29 February is 29 March,
    which misses the month's end, but a month after 1 February is 1 March. Otherwise, steps of whole
    days get one time of day, undoing any clock change.
    """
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
    """The days from the last time to where the next step would be.

    That is where the data end, for the purpose of telling whether the last horizon is complete.
    Irregular times are given their median interval.
    """
    if calendar is None:
        return float(np.median(np.diff(elapsed(times, times[0])))) if len(times) > 1 else 0
    if calendar.months:
        return np.ceil(31 * calendar.months)  # never too short, which would lose the last block
    if calendar.open_slots is None:
        return calendar.step
    # The slots from the last time until each open slot of the week next comes round.
    waits = (calendar.open_slots - calendar.slots(times[-1:]) - 1) % round(7 / calendar.step) + 1
    return float(waits.min()) * calendar.step


def _as_duration(days: float) -> pd.Timedelta | pd.DateOffset:
    """So many days as a duration: elapsed time if under a day, else time by the local clock."""
    if days < 1:
        return (days * DAY).round("us")
    return pd.DateOffset(days=int(days), seconds=round(days % 1 * 86_400))


def _in_zone(date: pd.Timestamp, zone: Any, name: str) -> pd.Timestamp:
    """The user's date in the data's time zone. A date without a zone is taken as local."""
    if date.tz is None:
        return _localised(date, zone)
    if zone is None:
        raise ValueError(f"{date} in {name} has a time zone, but the data has none. Drop it.")
    return date.tz_convert(zone)


def _localised(local: Any, zone: Any) -> Any:
    """Local clock times as instants in ``zone``, which may be None.

    A time that occurs twice when the clocks go back is taken as the first, in summer time. One that
    is skipped when they go forward moves to the end of the skipped hour.
    """
    summer = True if isinstance(local, pd.Timestamp) else np.ones(len(local), dtype=bool)
    return local.tz_localize(zone, ambiguous=summer, nonexistent="shift_forward")
