"""PyMC models. Only ``estimator`` may be imported without PyMC."""

from sklfo.adapters._pymc.estimator import PyMCEstimator

__all__ = ["PyMCEstimator"]
