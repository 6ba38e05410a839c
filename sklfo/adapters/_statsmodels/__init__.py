"""State-space models of statsmodels, sampled by emcee and scored by their Kalman filter."""

from sklfo.adapters._statsmodels.estimator import StatsmodelsEstimator

__all__ = ["StatsmodelsEstimator"]
