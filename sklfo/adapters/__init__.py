"""Estimators made from models that were written for other tools."""

from sklfo.adapters._bayesian_ridge import BayesianRidgeEstimator
from sklfo.adapters._functions import FunctionEstimator
from sklfo.adapters._numpyro import NumPyroEstimator
from sklfo.adapters._prefix import PrefixEstimator
from sklfo.adapters._pymc import PyMCEstimator
from sklfo.adapters._stan import StanEstimator
from sklfo.adapters._statsmodels import StatsmodelsEstimator

__all__ = [
    "BayesianRidgeEstimator",
    "FunctionEstimator",
    "NumPyroEstimator",
    "PrefixEstimator",
    "PyMCEstimator",
    "StanEstimator",
    "StatsmodelsEstimator",
]
