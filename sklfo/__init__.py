"""Leave-future-out cross-validation of Bayesian time series models, for scikit-learn."""

from sklfo._compare import compare
from sklfo._driver import cross_validate_lfo
from sklfo._exceptions import FitError, LFOWarning
from sklfo._loo import cross_validate_loo
from sklfo._numerics.psis import PSISResult, psis
from sklfo._refittable import Refittable
from sklfo._result import LFOResult
from sklfo._scorer import PSISLFOScorer
from sklfo._search import LFOSearchCV
from sklfo._split import LeaveFutureOut
from sklfo._version import __version__

__all__ = [
    "FitError",
    "LFOResult",
    "LFOSearchCV",
    "LFOWarning",
    "LeaveFutureOut",
    "PSISLFOScorer",
    "PSISResult",
    "Refittable",
    "__version__",
    "compare",
    "cross_validate_lfo",
    "cross_validate_loo",
    "psis",
]
