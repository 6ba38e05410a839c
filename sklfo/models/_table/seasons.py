"""Seasonal columns: sines and cosines whose phase is read from the clock."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sklfo._checks import check_integer
from sklfo._input.clock import Grid, StepCounter, since_zero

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
    counter: StepCounter | None

    @classmethod
    def fit(cls, periods: dict[Period, int | None], times: Any, grid: Grid | None) -> "Seasons":
        """``grid`` is the spacing that the user gave, if any."""
        if times is None:
            raise ValueError("seasonality takes its phase from the clock. Set time_col.")
        counter = StepCounter.of(times[~pd.Index(times).duplicated()].copy(), grid)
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
        return cls(tuple(waves.values()), counter)

    @property
    def names(self) -> list[str]:
        return [
            f"season_{period if isinstance(period, str) else format(period, 'g')}_{function}{k}"
            for period, k, function in self.waves
        ]

    @property
    def form(self) -> str:
        """What was chosen from the training times."""
        counted = self.counter and any(not isinstance(wave.period, str) for wave in self.waves)
        step = f" in steps of {self.counter}" if counted else ""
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
        if period == "yearly" and not (counter and counter.months):
            dates = times.to_timestamp() if isinstance(times, pd.PeriodIndex) else times
            days = dates.day_of_year.to_numpy() - 1 + since_zero(dates) % 1
            return days / (365 + dates.is_leap_year)
        if period in ("daily", "weekly") and not (
            counter and _steps_per_cycle(period, times, counter) == 2
        ):
            return since_zero(times) / _CALENDAR[str(period)][0] % 1
        assert counter is not None
        return counter.count(times) / _steps_per_cycle(period, times, counter) % 1


def _steps_per_cycle(period: Period, times: Any, counter: StepCounter | None) -> float:
    """Infinite for a calendar period on irregular dates, which can show any harmonic."""
    if not isinstance(period, str):
        if counter is None:
            raise ValueError(
                f"seasonality={period:g} counts steps, but the training times are too few or not "
                "evenly spaced. Raise min_train_size; on dates use 'daily', 'weekly' or 'yearly'; "
                "or put sines and cosines in X."
            )
        return period
    if not isinstance(times, pd.DatetimeIndex | pd.PeriodIndex):
        raise ValueError(
            f"seasonality={period!r} needs dates, but the clock holds none. Give the period in "
            "steps, such as seasonality=12, or give X a date column or a time index."
        )
    if counter is None:
        return math.inf
    if counter.months and period == "yearly":
        steps = 12 / counter.months
    elif counter.business_days and period == "weekly":
        steps = 5
    else:
        steps = round(_CALENDAR[period][0] / counter.step, 6)
    if steps < 2:
        raise ValueError(
            f"seasonality={period!r} cannot be seen in steps of {counter}. Use a longer period."
        )
    return steps
