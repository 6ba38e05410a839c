"""What scikit-learn's tools do behind a scorer's back: the right number or a refusal."""

import numpy as np
import pandas as pd
import pytest
import sklearn
from estimators import FullNormalMean, Lagged, NormalMean, mean_densities, mean_posterior
from oracles import column, noise
from sklearn.experimental import enable_halving_search_cv  # noqa: F401
from sklearn.model_selection import HalvingGridSearchCV, TimeSeriesSplit, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

from sklfo import (
    LeaveFutureOut,
    LFOSearchCV,
    LFOWarning,
    PSISLFOScorer,
    Refittable,
    cross_validate_lfo,
)
from sklfo.adapters import BayesianRidgeEstimator
from sklfo.models import BayesianAR, ConjugateRegression

Y = noise(90) + np.linspace(0, 2, 90)
LINE = ConjugateRegression(random_state=0)


def total(model, X, y, cv, scorer=None, **options):
    scoring = scorer or cv.make_scorer()
    return cross_val_score(
        model, X, y, cv=cv, scoring=scoring, error_score="raise", **options
    ).sum()


class Weighted(NormalMean):
    def fit(self, X, y, sample_weight=None):
        self.X_train_, self.y_train_ = X, y
        self.mean_, self.sd_ = mean_posterior(y if sample_weight is None else y[sample_weight > 0])
        return self


def test_fit_parameters():
    weights = {"sample_weight": 1.0 * (np.arange(90) % 4 == 0)}
    cv, model = LeaveFutureOut(40, block_size=None), Weighted(random_state=0)
    with pytest.raises(ValueError, match=r"fit parameters \(sample_weight\).*block_size=1"):
        total(model, column(90), Y, cv, params=weights)
    assert np.isfinite(total(model, column(90), Y, LeaveFutureOut(40), params=weights))
    error = cross_validate_lfo(model, None, Y, cv=cv).mcse
    assert abs(total(Weighted(), column(90), Y, cv) - mean_densities(Y, 40).sum()) < 6 * error


def test_columns_in_another_order():
    X = pd.DataFrame(noise((90, 2)), columns=["a", "b"])
    model = sklearn.clone(LINE).fit(X[:80], Y[:80])
    with pytest.raises(ValueError, match=r"same order: X\[\['a', 'b'\]\]"):
        PSISLFOScorer()(model, X[80:][["b", "a"]], Y[80:])


@pytest.mark.parametrize("block_size", [1, None])
def test_sparse_features(block_size):
    X, cv = column(90) % 4, LeaveFutureOut(80, block_size=block_size)
    found = [
        total(make_pipeline(OneHotEncoder(sparse_output=kind), LINE), X, Y, cv)
        for kind in (True, False)
    ]
    assert found[0] == pytest.approx(found[1])


@pytest.mark.parametrize(
    ("cv", "X"),
    [(LeaveFutureOut(45, block_size=None), noise((90, 1))), (TimeSeriesSplit(2), column(90))],
    ids=["no clock", "another splitter"],
)
def test_halving_searches_are_refused(cv, X):
    search = HalvingGridSearchCV(
        Lagged(),
        {"random_state": [0, 1]},
        cv=cv,
        scoring=PSISLFOScorer(),
        return_train_score=False,
        error_score="raise",
        random_state=0,
    )
    with pytest.raises(ValueError, match="halving search"):
        search.fit(X, Y)


def test_rows_are_not_counted_for_steps():
    day, model = np.arange(90) // 3, Refittable(FullNormalMean(random_state=0))
    cv = LeaveFutureOut(10, block_size=None, max_train_size=10)
    with pytest.warns(LFOWarning, match="routing"), pytest.raises(ValueError, match="routing"):
        total(model, column(90), Y, cv, groups=day)
    indexed = pd.DataFrame({"x": Y}, pd.to_datetime(day, unit="D"))
    exact = mean_densities(Y.reshape(30, 3), 10, window=10).sum()
    error = cross_validate_lfo(model, None, Y, cv=cv, groups=day).mcse
    assert abs(total(model, indexed, Y, cv) - exact) < 4 * error
    cv = LeaveFutureOut(10, block_size=None)
    with pytest.warns(LFOWarning, match="counting rows for steps"):
        total(model, column(90), Y, cv, cv.make_scorer(metric="crps"), groups=day)


@pytest.mark.parametrize(
    ("model", "layout", "options"),
    [
        (LINE, {"max_train_size": 25}, {}),
        (LINE, {"gap": 2, "horizon": 2, "step": 3}, {}),
        (LINE, {}, {"moment_match": True}),
        (LINE, {}, {"metric": "crps"}),
        (BayesianRidgeEstimator(), {}, {"method": "exact"}),
        (BayesianAR(), {"gap": 1}, {}),
    ],
    ids=["window", "gap", "moves", "crps", "exact", "memory"],
)
@pytest.mark.parametrize("X", [None, column(90)], ids=["None", "X"])
def test_search_score_is_the_drivers(model, layout, options, X):
    cv, grid = LeaveFutureOut(60, **layout), {"n_draws": [1000]}
    search = LFOSearchCV(model, grid, cv=cv, random_state=0, **options)
    known, later = (None, None) if X is None else (X[:70], X[70:])
    found = search.fit(known, Y[:70]).score(later, Y[70:])
    options = dict(options)
    metric = options.pop("metric", "elpd")
    expected = cross_validate_lfo(
        search.best_estimator_,
        X,
        Y,
        cv=LeaveFutureOut(70, **layout),
        metrics=metric,
        random_state=0,
        **options,
    ).totals[metric]
    assert found == (expected if metric == "elpd" else -expected)


def test_search_score_with_groups_and_on_training_rows():
    X = pd.DataFrame({"day": np.arange(90) // 3})
    expected = cross_validate_lfo(
        LINE, X, Y, groups="day", cv=LeaveFutureOut(24, horizon=2), random_state=0
    ).elpd
    search = LFOSearchCV(
        LINE, {"n_draws": [4000]}, cv=LeaveFutureOut(10, horizon=2), random_state=0
    )
    assert search.fit(X[:72], Y[:72], groups="day").score(X[72:], Y[72:]) == expected
    search.fit(X[:72], Y[:72], groups=X["day"][:72])
    assert search.score(X[72:], Y[72:], groups=X["day"][72:]) == expected
    with pytest.raises(ValueError, match="fitted with groups"):
        search.score(X[72:], Y[72:])
    with pytest.raises(ValueError, match="are the training rows"):
        search.score(X[:72], Y[:72], groups=X["day"][:72])


def test_the_scorer_moves_draws():
    cv, model = LeaveFutureOut(10, block_size=None), FullNormalMean(random_state=0)
    scorer = cv.make_scorer(moment_match=True)
    error = cross_validate_lfo(model, None, Y, cv=cv).mcse
    assert (
        abs(total(Refittable(model), column(90), Y, cv, scorer) - mean_densities(Y, 10).sum())
        < 4 * error
    )
    with pytest.raises(ValueError, match="moment_match=True needs the training rows"):
        total(model, column(90), Y, cv, scorer)
