"""Leave-future-out cross-validation of Bayesian time series models, for scikit-learn."""

from sklfo._estimator.refittable import Refittable
from sklfo._exceptions import FitError, LFOWarning
from sklfo._moved import forward_moved_modules
from sklfo._numerics.particles import ParticleFilter
from sklfo._numerics.psis import PSISResult, psis
from sklfo._results.compare import compare
from sklfo._results.given.scoring import score_forecasts
from sklfo._results.result import LFOResult
from sklfo._results.stacking import stack
from sklfo._selection.driver import cross_validate_lfo
from sklfo._selection.forecasting import forecast
from sklfo._selection.loo import cross_validate_loo
from sklfo._selection.scorer import PSISLFOScorer
from sklfo._selection.search import LFOSearchCV
from sklfo._selection.split import LeaveFutureOut
from sklfo._version import __version__

__all__ = [
    "FitError",
    "LFOResult",
    "LFOSearchCV",
    "LFOWarning",
    "LeaveFutureOut",
    "PSISLFOScorer",
    "PSISResult",
    "ParticleFilter",
    "Refittable",
    "__version__",
    "compare",
    "cross_validate_lfo",
    "cross_validate_loo",
    "forecast",
    "psis",
    "score_forecasts",
    "stack",
]

forward_moved_modules()
