"""NumPyro models. Only the estimator can be imported without the extra."""

from sklfo.adapters._numpyro.estimator import NumPyroEstimator

__all__ = ["NumPyroEstimator"]
