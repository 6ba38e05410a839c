"""Stan programs: run on stanli, and scored from ``log_lik`` or from their log density."""

from sklfo.adapters._stan.estimator import StanEstimator

__all__ = ["StanEstimator"]
