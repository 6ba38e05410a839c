"""The table that ``forecast`` returns, from the predictive draws of one model or several."""

import html
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from sklfo._numerics.forecast import WeightedForecast
from sklfo._results.summary import NO_MATHJAX

# A few draws decide a mean if pulling them in moves it by this share of the central 90% interval.
_MAX_SWAY = 0.1


class Forecast(pd.DataFrame):
    """A DataFrame of forecasts, which also keeps the ``history`` of y and the run's ``notes``."""

    _metadata = ["history", "notes"]  # noqa: RUF012 (pandas adds it to other lists)
    history: pd.DataFrame | None = None  # the columns time, observed and any that name the series
    notes: Sequence[str] = ()

    @property
    def _constructor(self) -> type["Forecast"]:
        return Forecast

    def __repr__(self) -> str:
        return "\n".join([super().__repr__(), *self.notes])

    def _repr_html_(self) -> str | None:
        if (table := super()._repr_html_()) is None:
            return None
        notes = "".join(f"<p>{html.escape(note)}</p>" for note in self.notes)
        return f'<div class="{NO_MATHJAX}">{table}{notes}</div>'


class Summary(NamedTuple):
    columns: dict[str, np.ndarray]  # the mean and the quantiles of each value
    has_unsteady_mean: bool


def summarise(draws: list[np.ndarray], weights: np.ndarray, levels: Sequence[float]) -> Summary:
    """Summarise the mixture of models whose draws each have shape ``(n_draws, n_values)``.

    Every draw is used, and those of model k share its weight w_k equally.
    """
    sizes = [len(one) for one in draws]
    # WeightedForecast wants an observed y and a generator, but only its scores depend on them.
    zeros, rng = np.zeros(draws[0].shape[1]), np.random.default_rng(0)
    mixture = WeightedForecast(np.vstack(draws), (weights / sizes).repeat(sizes), zeros, 0.9, rng)
    mean, width = mixture.mean(), mixture.interval_width()
    sway = np.abs(mean - mixture.without_extremes().mean())
    quantiles = zip(levels, mixture.quantiles(levels), strict=True)
    columns = {"mean": mean} | {f"q{level:g}": values for level, values in quantiles}
    return Summary(columns, bool(((sway > _MAX_SWAY * width) & (width > 0)).any()))


def mixed_draws(
    draws: list[np.ndarray], weights: np.ndarray, n_draws: int, rng: np.random.Generator
) -> np.ndarray:
    """Equally weighted draws of the mixture, in which each whole path comes from one model.

    The choice of paths depends only on the weights, the numbers of draws and ``rng``. Series that
    share those therefore keep the dependence that a pooled model gave them.
    """
    if len(draws) == 1 and len(draws[0]) == n_draws:
        return draws[0]
    counts = np.diff(np.round(np.append(0, weights.cumsum()) * n_draws)).astype(int)
    chosen = [
        one[rng.permutation(len(one))[:count]] for one, count in zip(draws, counts, strict=True)
    ]
    return np.vstack(chosen)[rng.permutation(n_draws)]
