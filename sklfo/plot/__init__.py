"""Plots of results. Each takes optional axes and returns them. Needs the ``plot`` extra."""

from sklfo.plot._diagnostics import plot_exact_vs_approximate, plot_folds, plot_pareto_k
from sklfo.plot._forecasts import plot_calibration, plot_forecasts, plot_future
from sklfo.plot._models import (
    plot_by_lead,
    plot_comparison,
    plot_cumulative_difference,
    plot_weights,
)
from sklfo.plot._parameters import plot_parameters

__all__ = [
    "plot_by_lead",
    "plot_calibration",
    "plot_comparison",
    "plot_cumulative_difference",
    "plot_exact_vs_approximate",
    "plot_folds",
    "plot_forecasts",
    "plot_future",
    "plot_parameters",
    "plot_pareto_k",
    "plot_weights",
]
