"""The predictive distributions of a seasonal random walk, with its parameters integrated out.

In each series, y(t) = y(t - period) + delta + sigma * Normal(0, 1). The priors are flat on delta,
or delta = 0 without drift, and flat on log sigma. A value's *base* is the latest known value of its
series in the same season, which lies k periods back. Its *change* d from there is then Normal(k *
delta, k * sigma^2), which integrates out any missing values between them.

From the n earlier changes of the series, let K = sum(k) and D = sum(d). The drift is estimated as
m = D / K, and S = sum((d - k m)^2 / k). The next change is Student-t:

    degrees of freedom   nu = n - 1                      without drift:  n
    location             k * m                                           0
    squared scale        (k + k^2 / K) * S / nu                          k * S / nu

These are the textbook intervals of the naive, seasonal naive and drift methods (Hyndman and
Athanasopoulos 2021, "Forecasting: Principles and Practice", section 5.5), with the uncertainty of
sigma added.

A value is *cold* if it has no base, or its series has too few changes, or none but zero, to show
sigma. The formula would give it no density, so it gets a wide Student-t from the spread of the
earlier values. Every distribution rests on earlier times alone.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import betaln

_MIN_DEGREES = 3  # the fewest at which a Student-t has a variance
_COLD_DEGREES = 4
_MIN_VALUES_FOR_SPREAD = 3
_ROUNDING = 1e-13  # a scale below this share of the location is only rounding error


class Values(NamedTuple):
    """The values of one or more series, in order of time. No series has two at one time."""

    y: np.ndarray  # NaN where it is unknown
    series: np.ndarray  # the number of each value's series, from 0
    times: np.ndarray  # the rank of each value's time among the distinct ones
    places: np.ndarray  # its whole steps from the start, counting the steps that have no row


class Predictive(NamedTuple):
    """A Student-t distribution for each value."""

    location: np.ndarray
    scale: np.ndarray  # NaN if no earlier value has differed from another
    degrees: np.ndarray
    is_cold: np.ndarray

    def take(self, rows: slice | np.ndarray) -> "Predictive":
        return Predictive(*(one[rows] for one in self))

    def log_density(self, y: np.ndarray) -> np.ndarray:
        """-(nu + 1) / 2 * log(1 + z^2 / nu) - log(scale * sqrt(nu) * B(nu / 2, 1 / 2))."""
        z, nu = (y - self.location) / self.scale, self.degrees
        log_normaliser = np.log(self.scale * np.sqrt(nu)) + betaln(nu / 2, 0.5)
        return -(nu + 1) / 2 * np.log1p(z**2 / nu) - log_normaliser

    @property
    def sd(self) -> np.ndarray:
        return self.scale * np.sqrt(self.degrees / (self.degrees - 2))


class _Sums(NamedTuple):
    """n, K, D and S of the module's formulas."""

    n_changes: np.ndarray
    periods: np.ndarray
    change: np.ndarray
    squares: np.ndarray


class Walk:
    """The distribution of each value, given the known values at earlier times."""

    def __init__(self, values: Values, period: int, drift: bool) -> None:
        self._values, self._period, self._drift = values, period, drift
        y, series = values.y, values.series
        self._known = known = ~np.isnan(y)
        self._latest = latest = _previous(series, known)

        def totals(terms: np.ndarray) -> np.ndarray:
            return _at(_running_sums(terms, series), latest, 0)

        bases, periods = self._bases(known)
        self._base_values, self._periods = _at(y, bases, np.nan), periods
        changes = y - self._base_values
        counts = ~np.isnan(changes)
        sums = _Sums(totals(counts), totals(periods * counts), totals(changes), np.zeros(len(y)))
        self._sums = sums._replace(squares=totals(self._added_square(sums, periods, changes)))

    def predictive(self) -> Predictive:
        cold = _at(self._values.y, self._latest, np.nan), *self._cold_start()
        return self._student_t(self._sums, self._periods, self._base_values, *cold)

    def paths(
        self, wanted: np.ndarray, n_draws: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, Predictive]:
        """Joint draws of the ``wanted`` values, which must follow all known ones of their series.

        Each time is drawn given the path so far, whose changes join the sums. That is the same as
        drawing delta and sigma first. Paths come in pairs with opposite shocks, so that their mean
        is the exact one. The distribution of each draw, given its path so far, is returned too.
        """
        y, series, times, _ = self._values
        is_source = self._known.copy()
        is_source[wanted] = True
        (bases, periods), latest = self._bases(is_source), _previous(series, is_source)
        centres, spreads = self._cold_start()
        columns, paths = np.full(len(y), -1), np.zeros((n_draws, len(wanted)))
        columns[wanted] = np.arange(len(wanted))
        found = Predictive(*(np.empty(paths.shape, kind) for kind in (float, float, float, bool)))
        gained = np.zeros((len(_Sums._fields), n_draws, series.max() + 1))

        def drawn_or_known(at: np.ndarray) -> np.ndarray:
            column = _at(columns, at, -1)
            return np.where(column >= 0, paths[:, column], _at(y, at, np.nan))

        in_order = np.sort(wanted)
        for now in np.split(in_order, np.flatnonzero(np.diff(times[in_order])) + 1):
            known_sums = np.array([one[now] for one in self._sums])
            sums = _Sums(*(known_sums[:, None] + gained[..., series[now]]))
            base, k = drawn_or_known(bases[now]), periods[now]
            cold = drawn_or_known(latest[now]), centres[now], spreads[now]
            next_values = self._student_t(sums, k, base, *cold)
            for kept, one in zip(found, next_values, strict=True):
                kept[:, columns[now]] = one
            shocks = rng.standard_t(next_values.degrees[: (n_draws + 1) // 2])
            drawn = (
                next_values.location + next_values.scale * np.vstack([shocks, -shocks])[:n_draws]
            )
            paths[:, columns[now]], changes = drawn, drawn - base
            counts = ~np.isnan(changes)
            terms = [counts, k * counts, changes, self._added_square(sums, k, changes)]
            gained[..., series[now]] += np.nan_to_num(terms)
        return paths, found

    def _bases(self, is_source: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The position of each value's base, or -1, and its k.

        ``is_source`` marks the values that may serve as a base.
        """
        _, series, _, places = self._values
        bases = _previous(series * self._period + places % self._period, is_source)
        # A time that is off the calendar may share the place of its base.
        return bases, np.maximum((places - places[bases]) / self._period, 1)

    def _change_moments(self, sums: _Sums, periods: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The next change's mean, and its variance over sigma^2, which is infinite if unknown."""
        if not self._drift:
            return np.zeros_like(sums.change), periods
        share = periods / np.maximum(sums.periods, 1)
        return share * sums.change, np.where(sums.n_changes > 0, periods * (1 + share), np.inf)

    def _added_square(self, sums: _Sums, periods: np.ndarray, changes: np.ndarray) -> np.ndarray:
        """What a change adds to S: its squared error over its variance.

        Summing these keeps the digits that a difference of two large sums of squares would lose.
        """
        mean, variance = self._change_moments(sums, periods)
        return (changes - mean) ** 2 / variance

    def _student_t(
        self,
        sums: _Sums,
        periods: np.ndarray,
        base: np.ndarray,
        latest: np.ndarray,
        centres: np.ndarray,
        spreads: np.ndarray,
    ) -> Predictive:
        """Without a base, a value is centred on its series' ``latest``, or else on ``centres``."""
        mean, variance = self._change_moments(sums, periods)
        degrees = sums.n_changes - self._drift
        with np.errstate(invalid="ignore"):  # an infinite variance times no squares
            scale = np.sqrt(variance * sums.squares / np.maximum(degrees, 1))
        is_cold = (degrees < _MIN_DEGREES) | ~(scale > _ROUNDING * np.abs(base + mean))
        location = np.where(
            np.isnan(base), np.where(np.isnan(latest), centres, latest), base + mean
        )
        scale, degrees = (
            np.where(is_cold, spreads, scale),
            np.where(is_cold, _COLD_DEGREES, degrees),
        )
        return Predictive(location, scale, degrees, is_cold)

    def _cold_start(self) -> tuple[np.ndarray, np.ndarray]:
        """For each value, the mean of all earlier ones, and the sd of those in its series.

        If its series has too few, the sd is that of all series.
        """
        y, series, times, _ = self._values
        together = np.zeros(len(y), dtype=np.intp)
        previous = _previous(together, self._known)
        before_now = previous[times.searchsorted(times)]
        centres, overall = (_at(one, before_now, np.nan) for one in _moments(y, together, previous))
        own = _at(_moments(y, series, self._latest)[1], self._latest, np.nan)
        return centres, np.where(np.isnan(own), overall, own)


def _moments(
    y: np.ndarray, groups: np.ndarray, previous: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and sd of each group's known values up to each one, by Welford's recursion.

    ``previous`` is the position of the group's last known value. An sd is NaN if it is 0, or rests
    on too few values.
    """
    counts = _running_sums(~np.isnan(y), groups)
    means = _running_sums(y, groups) / np.maximum(counts, 1)
    squares = _running_sums((y - _at(means, previous, np.nan)) * (y - means), groups)
    sds = np.sqrt(np.maximum(squares, 0) / np.maximum(counts - 1, 1))
    is_usable = (counts >= _MIN_VALUES_FOR_SPREAD) & (sds > _ROUNDING * np.abs(means))
    return means, np.where(is_usable, sds, np.nan)


def _running_sums(terms: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """The cumulative sum within each group, in which NaN counts as 0."""
    return pd.Series(np.nan_to_num(terms.astype(float))).groupby(groups).cumsum().to_numpy()


def _previous(groups: np.ndarray, is_marked: np.ndarray) -> np.ndarray:
    """For each entry, the position of the last earlier one in its group that is marked, or -1."""
    order, found = np.argsort(groups, kind="stable"), np.empty(len(groups), dtype=np.intp)
    last = np.maximum.accumulate(np.where(is_marked[order], np.arange(len(order)), -1))
    last = np.append(-1, last)[:-1]
    found[order] = np.where((last >= 0) & (groups[order[last]] == groups[order]), order[last], -1)
    return found


def _at(values: np.ndarray, positions: np.ndarray, otherwise: float) -> np.ndarray:
    """The values at these positions, and ``otherwise`` where a position is -1."""
    return np.where(positions >= 0, values[positions], otherwise)
