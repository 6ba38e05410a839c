"""Reading the arguments of ``forecast`` that say which models to mix, and how."""

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sklfo._checks import check_choice, listed
from sklfo._results.result import LFOResult

# Weights may miss a sum of 1 by this much for each model, as they do if typed with two decimals.
_ROUNDING = 0.005


class Component(NamedTuple):
    """One model of a mixture, with the arguments that may differ between models."""

    estimator: Any
    pooled: bool
    posterior: Any


def read_components(estimator: Any, pooled: Any, posterior: Any) -> dict[Any, Component]:
    """The models by name. A single estimator has the name None."""
    if not isinstance(estimator, Mapping):
        check_choice(pooled, "pooled", (True, False))
        return {None: Component(estimator, pooled, posterior)}
    if not estimator:
        raise ValueError("The dict of estimators is empty. Give it a model by name.")
    if isinstance(pooled, str) or not isinstance(pooled, Collection):
        check_choice(pooled, "pooled, unless it is a list of the models' names,", (True, False))
        pooled = list(estimator) if pooled else []
    if not isinstance(posterior, dict | None):
        raise TypeError("For several models, posterior must be a dict of their fits by name.")
    for argument, names in [("pooled", pooled), ("posterior", posterior or ())]:
        if unknown := [repr(name) for name in names if name not in estimator]:
            raise ValueError(
                f"{argument} names {listed(unknown)}, but the models are "
                f"{listed(list(map(repr, estimator)))}. Use those names."
            )
    fits = posterior or {}
    return {name: Component(one, name in pooled, fits.get(name)) for name, one in estimator.items()}


class Weights:
    """The models' weights, which may differ between series."""

    def __init__(self, given: Any, models: list[Any]) -> None:
        if isinstance(given, LFOResult) and (given := given.next_weights) is None:
            raise ValueError("Only a result of stack has weights. Pass stack(results).")
        if given is not None and models == [None]:
            raise ValueError("weights are for a mixture. Pass the estimators as a dict by name.")
        if isinstance(given, pd.DataFrame):
            if "origin" in given.index.names:
                raise ValueError(
                    "These are a mixture's weights at past origins. Pass the result of stack "
                    "itself, whose next_weights have seen every block."
                )
            self._by_series = {name: _checked(row, models) for name, row in given.iterrows()}
            self._shared = None
        else:
            self._shared = _checked(
                dict.fromkeys(models, 1 / len(models)) if given is None else given, models
            )

    def needs(self, model: Any, series: Any) -> bool:
        """Whether the model has any weight in this series, or for None in any."""
        if self._shared is None and series is None:
            return any(model in weights for weights in self._by_series.values())
        return model in self.of(series)

    def of(self, series: Any) -> dict[Any, float]:
        """The weights in one series by model, without those that are 0."""
        if self._shared is not None:
            return self._shared
        if series not in self._by_series:
            raise ValueError(
                "weights has a row for each of the series "
                f"{listed(list(map(repr, self._by_series)))}, but none for {series!r}. Add one, or "
                "leave that series out of the table."
            )
        return self._by_series[series]


def _checked(given: Any, models: list[Any]) -> dict[Any, float]:
    """The positive weights by model, scaled to sum to exactly 1."""
    if not isinstance(given, Mapping | pd.Series):
        raise TypeError(
            "weights must be a dict by model name, a column such as compare(results)['weight'], or "
            f"a result of stack; got a {type(given).__name__}."
        )
    weights = dict(given.items())
    if set(weights) != set(models):
        raise ValueError(
            f"weights has the names {listed(list(map(repr, weights)))}, but the models are "
            f"{listed(list(map(repr, models)))}. Give each model a weight, which may be 0."
        )
    values = pd.to_numeric(np.array([weights[name] for name in models], object), errors="coerce")
    if not ((values >= 0).all() and abs(values.sum() - 1) <= _ROUNDING * len(models) + 1e-12):
        raise ValueError(f"weights must be numbers from 0 up that sum to 1; got {weights}.")
    return {name: one / values.sum() for name, one in zip(models, values, strict=True) if one}
