"""Seasonal columns: sines and cosines whose phase is read from the clock."""

import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from sklfo._checks import check_integer
from sklfo._input.calendar import Calendar
from sklfo._input.calendar.clock import elapsed, is_dated, since_zero
from sklfo._input.calendar.notes import step_name
from sklfo._input.calendar.steps import WORKING_DAYS

MAX_HARMONICS = 100
_DEFAULT_HARMONICS = 10
# The length in days, and the default number of harmonics.
_CALENDAR = {"daily": (1.0, 4), "weekly": (7.0, 3), "yearly": (365.25, 10)}

Period = float | str


class _Wave(NamedTuple):
    period: Period
    harmonic: int
    function: str  # "cos" or "sin"


def read_seasonality(seasonality: Any) -> dict[Period, int | None]:
    """Each period with its number of harmonics, or None for the default."""
    if seasonality is None:
        return {}
    if isinstance(seasonality, Mapping):
        pairs = list(seasonality.items())
    else:
        several = isinstance(seasonality, list | tuple)
        pairs = [(period, None) for period in (seasonality if several else [seasonality])]
    for period, harmonics in pairs:
        named = isinstance(period, str) and period in _CALENDAR
        if not named and not (isinstance(period, Real) and 2 <= float(period) < math.inf):
            raise ValueError(
                "seasonality must be a period of at least 2 steps, 'daily', 'weekly' or 'yearly', "
                f"a list of those, or a dict from period to harmonics; got {period!r}."
            )
        if harmonics is not None:
            check_integer(harmonics, f"The harmonics of seasonality {period!r}", 1, MAX_HARMONICS)
    return {period if isinstance(period, str) else float(period): n for period, n in pairs}


@dataclass(frozen=True)
class Seasons:
    waves: tuple[_Wave, ...]
    counter: Calendar | None
    closed_too: tuple[Period, ...] = ()  # the periods that count the times without a step as well

    @classmethod
    def fit(
        cls, periods: dict[Period, int | None], times: Any, counter: Calendar | None
    ) -> "Seasons":
        waves: dict[tuple[float, str], _Wave] = {}
        for period, asked in periods.items():
            steps = _steps_per_cycle(period, times, counter)
            default = _CALENDAR[period][1] if isinstance(period, str) else _DEFAULT_HARMONICS
            if asked is not None and 2 * asked > steps:
                raise ValueError(
                    f"seasonality {period!r} spans {steps:g} steps, which show at most "
                    f"{int(steps // 2)} harmonics; got {asked}."
                )
            for harmonic in range(1, (asked or int(min(default, steps / 2))) + 1):
                # At two steps per wave, one of the pair is enough. Periods may share a frequency.
                frequency = harmonic / (steps if steps < math.inf else _CALENDAR[str(period)][0])
                for function in ("cos",) if 2 * harmonic == steps else ("cos", "sin"):
                    key = round(frequency, 12), function
                    waves.setdefault(key, _Wave(period, harmonic, function))
        numbers = [period for period in periods if not isinstance(period, str)]
        closed_too = tuple(one for one in numbers if counter and counter.counts_closed_times(one))
        return cls(tuple(waves.values()), counter, closed_too)

    def check_history(self, times: Any) -> None:
        """Warn of a season of which these training times show only a part."""
        for period in dict.fromkeys(wave.period for wave in self.waves if len(times)):
            if (share := self._share_seen(period, times)) < 0.98:
                name = repr(period) if isinstance(period, str) else f"of {period:g} steps"
                warnings.warn(
                    f"The season {name} is longer than the training rows, which cover {share:.0%} "
                    "of it, so forecasts for the rest of it can be far off. Train on a whole cycle "
                    "or more (min_train_size, max_train_size), or leave that season out.",
                    stacklevel=5,
                )

    def _share_seen(self, period: Period, times: Any) -> float:
        counter = self.counter
        if counter is None:
            days = elapsed(times, times.min()).max() * (1 + 1 / len(times))
            return days / _CALENDAR[str(period)][0]
        steps = self._steps_if_counted(period)
        if steps is None or period in self.closed_too:  # closed times need not have been seen
            steps = steps or _CALENDAR[str(period)][0] / counter.step
            if counter.open_slots is not None:
                steps *= len(counter.open_slots) * counter.step / 7
        return (np.ptp(counter.count(times)) + 1) / steps

    @property
    def names(self) -> list[str]:
        return [
            f"season_{period if isinstance(period, str) else format(period, 'g')}_{function}{k}"
            for period, k, function in self.waves
        ]

    @property
    def form(self) -> str:
        """What was chosen from the training times."""
        counted = any(not isinstance(wave.period, str) for wave in self.waves)
        step = f" in steps of {step_name(self.counter)}" if self.counter and counted else ""
        return f"{len(self.waves)} seasonal columns{step}"

    def columns(self, times: Any) -> np.ndarray:
        if not len(times):
            return np.empty((0, len(self.waves)))
        periods = {wave.period for wave in self.waves}
        angles = {period: 2 * np.pi * self._phase(period, times) for period in periods}
        return np.column_stack(
            [getattr(np, function)(k * angles[period]) for period, k, function in self.waves]
        )

    def _phase(self, period: Period, times: Any) -> np.ndarray:
        """The share of the cycle that has passed."""
        counter = self.counter
        if counter and (steps := self._steps_if_counted(period)):
            if counter.months:
                return counter.slots(times) / steps % 1
            return counter.count(times, closed_too=period in self.closed_too) / steps % 1
        days = since_zero(times) if counter is None else counter.days(times)
        if period != "yearly":
            return days / _CALENDAR[str(period)][0] % 1
        years = np.floor(days).astype(int).astype("M8[D]").astype("M8[Y]")
        start, end = ((years + np.timedelta64(n, "Y")).astype("M8[D]").astype(int) for n in (0, 1))
        return (days - start) / (end - start)

    def _steps_if_counted(self, period: Period) -> float | None:
        """The steps in a cycle, unless the phase is read from the date and the time of day."""
        counter = self.counter
        if not isinstance(period, str):
            return period
        if counter is None:
            return None
        steps = _named_steps(period, counter)
        by_hours = period == "daily" and counter.daily_slots is not None
        return steps if counter.months or by_hours or (steps == 2 and period != "yearly") else None


def _steps_per_cycle(period: Period, times: Any, counter: Calendar | None) -> float:
    """Infinite for a calendar period on irregular dates, which can show any harmonic."""
    if not isinstance(period, str):
        if counter is None:
            raise ValueError(
                f"seasonality={period:g} counts steps, but the training times are too few or not "
                "evenly spaced. Raise min_train_size; on dates use 'daily', 'weekly' or 'yearly'; "
                "or put sines and cosines in X."
            )
        return period
    if not is_dated(times):
        raise ValueError(
            f"seasonality={period!r} needs dates, but the clock holds none. Give the period in "
            "steps, such as seasonality=12, or give X a date column or a time index."
        )
    if counter is None:
        return math.inf
    if (steps := _named_steps(period, counter)) < 2:
        raise ValueError(
            f"seasonality={period!r} cannot be seen in steps of {step_name(counter)}. Use a longer "
            "period."
        )
    return steps


def _named_steps(period: str, counter: Calendar) -> float:
    if counter.months and period == "yearly":
        return round(12 / counter.months, 6)
    if period == "daily" and counter.daily_slots is not None:
        return len(counter.daily_slots)
    by_days = counter.step == 1 and counter.open_slots is not None and not counter.has_strays
    if (
        period == "weekly"
        and by_days
        and np.array_equal(np.asarray(counter.open_slots), WORKING_DAYS)
    ):
        return 5
    return round(_CALENDAR[period][0] / counter.step, 6)
