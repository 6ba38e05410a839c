"""Which metrics there are, and reading a user's choice of them."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

from sklfo._checks import check_integer

OF_MEDIAN = "_of_median"
_SCALED = ("mase", "rmsse")
_OF_MEAN = ("squared_error", "absolute_error", *_SCALED)
_OF_MEDIAN = tuple(name + OF_MEDIAN for name in _OF_MEAN)
# A user's function may have one of these names, and then takes its place.
YIELDING = (*_SCALED, "wis", "energy", *_OF_MEDIAN, "elpd_row")
DENSITY_METRICS = ("elpd_simulated", "elpd_marginal", "elpd_row")
LOSSES = ("rmse", *_OF_MEAN, *_OF_MEDIAN, "crps", "interval_width", "wis", "energy")
CALIBRATION_METRICS = ("coverage", "pit")
BUILT_IN = ("elpd", *DENSITY_METRICS, *LOSSES, *CALIBRATION_METRICS)
DEFAULT_QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)

_COLUMNS = (
    *("time", "pareto_k", "ess", "refit", "moment_matched", "tempered"),
    *("gap_steps", "horizon_steps"),
    *("series", "origin", "lead", "target", "observed", "mean", "row"),
)
_TAKEN = {*BUILT_IN, *_COLUMNS} - set(YIELDING)


@dataclass(frozen=True)
class Metrics:
    """The metrics to compute besides ``elpd``. Built-in ones have no function."""

    functions: dict[str, Callable[..., Any] | None]
    interval: float = 0.9
    quantiles: tuple[float, ...] = DEFAULT_QUANTILES
    seasonal_period: int = 1

    def has(self, name: str) -> bool:
        """Whether this built-in metric is among them."""
        return self.functions.get(name, name) is None

    @property
    def scaled(self) -> list[str]:
        return [n for n in self.functions if self.has(n) and n.removesuffix(OF_MEDIAN) in _SCALED]

    @property
    def of_moments(self) -> list[str]:
        """The metrics that rest on a mean of the draws or of their squares."""
        return [name for name in ("rmse", *_OF_MEAN) if self.has(name)]

    @property
    def from_training(self) -> list[str]:
        """The metrics that read each origin's training values."""
        return [
            name
            for name, function in self.functions.items()
            if (name in self.scaled if function is None else asks_for_training(function))
        ]

    @property
    def from_draws(self) -> list[str]:
        return [name for name in self.functions if not (name in DENSITY_METRICS and self.has(name))]

    def sign(self, name: str) -> int:
        """1 if greater is better, -1 for a loss."""
        function = self.functions.get(name)
        if function is None:
            return -1 if name in LOSSES else 1
        return 1 if getattr(function, "greater_is_better", False) else -1


def asks_for_training(function: Callable[..., Any]) -> bool:
    """Whether it has a parameter ``y_train`` that the user has not given a value."""
    try:
        parameter = inspect.signature(function).parameters.get("y_train")
    except (TypeError, ValueError):
        return False
    return parameter is not None and (
        parameter.default is None or parameter.default is parameter.empty
    )


def metric_name(metric: Any) -> str:
    if isinstance(metric, str):
        return metric
    return getattr(getattr(metric, "func", metric), "__name__", type(metric).__name__)


def read_metrics(
    metrics: Any,
    interval: float = 0.9,
    quantiles: Any = DEFAULT_QUANTILES,
    seasonal_period: int = 1,
) -> Metrics:
    check_integer(seasonal_period, "seasonal_period", 1)
    if isinstance(metrics, Mapping):
        named = list(metrics.items())
    else:
        single = isinstance(metrics, str) or callable(metrics)
        named = [(metric_name(m), m) for m in ([metrics] if single else metrics or ())]

    functions: dict[str, Callable[..., Any] | None] = {}
    for name, metric in named:
        if not callable(metric) and not (metric in BUILT_IN and name == metric):
            raise ValueError(
                f"Unknown metric {metric!r}. Use a callable or, under its own name, one of "
                f"{', '.join(BUILT_IN)}."
            )
        if (callable(metric) and name in (*functions, *_TAKEN)) or functions.get(name):
            raise ValueError(
                f"The metric name {name!r} is taken. Name your own with a dict: "
                f"{{'name': function}}."
            )
        if name != "elpd":
            functions[name] = metric if callable(metric) else None

    levels = tuple(quantiles)
    if not levels and functions.get("wis", "absent") is None:
        raise ValueError("The metric 'wis' scores the quantiles, so quantiles cannot be empty.")
    for argument, values in [("interval", [interval]), ("quantiles", levels)]:
        for value in values:
            if not isinstance(value, Real) or not 0 < float(value) < 1:
                raise ValueError(f"{argument} must lie strictly between 0 and 1; got {value!r}.")
    return Metrics(functions, float(interval), tuple(map(float, levels)), int(seasonal_period))
