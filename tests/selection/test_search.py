from collections import Counter

import numpy as np
import pandas as pd
import pytest
from estimators import NormalMean
from numpy.testing import assert_allclose
from oracles import noise
from sklearn.base import clone
from sklearn.exceptions import FitFailedWarning
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures

from sklfo import LeaveFutureOut, LFOSearchCV, cross_validate_lfo
from sklfo.datasets import make_paper_series
from sklfo.models import BayesianAR, ConjugateRegression

X, Y = make_paper_series("quadratic", 80, random_state=0)
PIPELINE = make_pipeline(
    PolynomialFeatures(include_bias=False), ConjugateRegression(random_state=0)
)
GRID = {"polynomialfeatures__degree": [1, 2]}


@pytest.mark.parametrize("block_size", [1, 25])
def test_search_mirrors_grid_search(block_size):
    cv = LeaveFutureOut(block_size=block_size)
    ours = clone(LFOSearchCV(PIPELINE, GRID, cv=cv)).fit(X, Y)
    theirs = GridSearchCV(PIPELINE, GRID, cv=cv, scoring=cv.make_scorer()).fit(X, Y)
    assert (ours.best_params_, ours.n_splits_) == (theirs.best_params_, theirs.n_splits_)
    table = pd.DataFrame(ours.cv_results_)
    error = 4 * np.sqrt(2) * table["mcse"] / ours.n_splits_
    assert (abs(table["mean_test_score"] - theirs.cv_results_["mean_test_score"]) < error).all()
    assert table["rank_test_score"].tolist() == [2, 1]
    assert_allclose(ours.predict(X), theirs.predict(X))


def test_n_fits_counts_the_calls_of_fit():
    calls = Counter()

    class Counted(NormalMean):
        def fit(self, X, y):
            calls[self.n_draws] += 1
            return super().fit(X, y)

    search = LFOSearchCV(Counted(random_state=0), {"n_draws": [1000, 4000]}, refit=False)
    search.fit(None, noise(120) + np.linspace(0, 4, 120))
    assert search.cv_results_["n_fits"].tolist() == [calls[1000], calls[4000]]
    assert min(calls.values()) > 1


@pytest.mark.parametrize("error_score", [np.nan, 1e9])
def test_a_failed_candidate_never_wins(error_score):
    search = LFOSearchCV(BayesianAR(random_state=0), {"order": [-1, 1]}, error_score=error_score)
    with pytest.warns(FitFailedWarning, match="order must be"):
        search.fit(X, Y)
    assert search.best_params_ == {"order": 1} and search.results_[0] is None
    assert_allclose(search.cv_results_["mean_test_score"][0], error_score)
    with pytest.raises(ValueError, match="order must be"):
        search.set_params(error_score="raise").fit(X, Y)
    with pytest.raises(ValueError, match="All the candidates failed"):
        LFOSearchCV(BayesianAR(), {"order": [-1]}).fit(X, Y)


def test_search_options():
    by_loss = LFOSearchCV(PIPELINE, GRID, metric="crps", refit=False).fit(X, Y)
    assert by_loss.best_index_ == 1 and by_loss.best_score_ < 0 and not hasattr(by_loss, "predict")
    picked = LFOSearchCV(PIPELINE, GRID, refit=lambda results: 0).fit(X[:60], Y[:60])
    assert picked.best_estimator_[0].degree == 1
    later = cross_validate_lfo(picked.best_estimator_, X, Y, cv=LeaveFutureOut(60))
    assert abs(picked.score(X[60:], Y[60:]) - later.elpd) < 4 * np.sqrt(2) * later.mcse
