"""The built-in models: regressions on time and other columns, and a baseline to beat."""

from sklfo.models._ar import BayesianAR
from sklfo.models._conjugate import ConjugateRegression
from sklfo.models._gp import BayesianGP
from sklfo.models._naive import SeasonalNaive
from sklfo.models._priors import InverseGamma, LogNormal, Normal, StudentT
from sklfo.models._trend import BayesianTrend

__all__ = [
    "BayesianAR",
    "BayesianGP",
    "BayesianTrend",
    "ConjugateRegression",
    "InverseGamma",
    "LogNormal",
    "Normal",
    "SeasonalNaive",
    "StudentT",
]
