import pickle

import numpy as np
import pandas as pd
import pytest
import sklearn
from estimators import FullNormalMean, Lagged, NormalMean, lag_densities, mean_densities
from oracles import ar_covariance, column, conditional_density, noise
from sklearn.model_selection import (
    GridSearchCV,
    KFold,
    TimeSeriesSplit,
    cross_val_score,
    cross_validate,
    learning_curve,
)

from sklfo import LeaveFutureOut, LFOWarning, PSISLFOScorer, Refittable, cross_validate_lfo
from sklfo.datasets import make_series
from sklfo.models import BayesianAR, BayesianTrend, ConjugateRegression, Normal

DRIFTING = noise(90) + np.linspace(0, 2, 90)
KNOWN_AR = BayesianAR(
    ar_prior=Normal(0.8, 1e-6),
    intercept_prior=Normal(0, 1e-6),
    sigma_prior=Normal(1, 1e-6),
    random_state=0,
)


def total(model, X, y, cv, scoring=None, **options):
    return cross_val_score(
        model, X, y, cv=cv, scoring=scoring or cv.make_scorer(), error_score="raise", **options
    ).sum()


@pytest.mark.parametrize(
    ("block_size", "n_jobs"), [(1, 2), (10, None), (10, 2), (None, None), (None, 2)]
)
def test_sum_agrees_with_the_driver(huron, block_size, n_jobs):
    model, cv = BayesianAR(4, random_state=0), LeaveFutureOut(20, block_size=block_size)
    result = cross_validate_lfo(model, *huron, cv=cv)
    found = total(model, *huron, cv, PSISLFOScorer(), n_jobs=n_jobs)
    assert abs(found - result.elpd) < 4 * np.sqrt(2) * result.mcse


@pytest.mark.parametrize(
    "layout",
    [
        {"block_size": 7, "horizon": 3},
        {"block_size": None, "horizon": 4, "step": 2},
        {"gap": 2, "horizon": 2, "step": 5},
        {"block_size": 25, "max_train_size": 20},
    ],
    ids=str,
)
def test_matched_scorer_against_the_closed_form(layout):
    cv, model = LeaveFutureOut(10, **layout), Refittable(FullNormalMean(random_state=0))
    exact = mean_densities(DRIFTING, 10, cv.horizon, cv.step, cv.gap, cv.max_train_size).sum()
    error = cross_validate_lfo(model, None, DRIFTING, cv=cv).mcse
    assert abs(total(model, column(90), DRIFTING, cv) - exact) < 4 * error


def test_time_series_split_and_other_tools():
    X, y = make_series(100, ar=[0.7], random_state=0)
    scoring = {"elpd": PSISLFOScorer()}
    scores = cross_validate(Lagged(random_state=0), X, y, cv=TimeSeriesSplit(4), scoring=scoring)[
        "test_elpd"
    ]
    error = cross_validate_lfo(Lagged(random_state=0), X, y).mcse
    assert np.abs(scores - lag_densities(y, 20).reshape(4, 20).sum(axis=1)).max() < 4 * error
    search = GridSearchCV(
        BayesianAR(random_state=0),
        {"order": [0, 1]},
        cv=LeaveFutureOut(block_size=None),
        scoring=PSISLFOScorer(),
    )
    assert search.fit(X, y).best_params_ == {"order": 1}


def test_without_history_it_warns_and_names_refittable():
    cv = LeaveFutureOut(10, block_size=None)
    with pytest.warns(LFOWarning, match="Refittable"):
        assert np.isfinite(total(NormalMean(random_state=0), column(90), 2 * DRIFTING, cv))


def test_leaves_the_estimator_alone():
    model = ConjugateRegression(random_state=0).fit(column(10), DRIFTING[:10])
    before = pickle.dumps(model)
    scores = [PSISLFOScorer()(model, column(90)[10:], DRIFTING[10:]) for _ in range(2)]
    assert pickle.dumps(model) == before and scores[0] == scores[1]


@pytest.mark.parametrize(
    ("metric", "sign"), [("crps", -1), ("rmse", -1), ("coverage", 1), ("elpd_marginal", 1)]
)
def test_metrics_and_their_sign(metric, sign):
    model, cv = (
        Refittable(FullNormalMean(random_state=0)),
        LeaveFutureOut(20, horizon=2, block_size=30),
    )
    expected = cross_validate_lfo(model, None, DRIFTING, cv=cv, metrics=metric).totals[metric]
    found = total(model, column(90), DRIFTING, cv, cv.make_scorer(metric=metric))
    assert found == pytest.approx(sign * expected, rel=0.02)


def test_routed_groups():
    y, groups = noise((40, 2)), np.arange(80) // 2
    model, cv = Refittable(NormalMean(random_state=0)), LeaveFutureOut(10, horizon=3, block_size=8)
    with sklearn.config_context(enable_metadata_routing=True):
        found = total(model, column(80), y.ravel(), cv, params={"groups": groups})
    assert (
        abs(found - mean_densities(y, 10, 3).sum())
        < 4 * cross_validate_lfo(model, None, y, cv=cv).mcse
    )


def test_a_gap_in_time_series_split_is_integrated_out():
    X, y = make_series(60, ar=[0.8], random_state=0)
    cv, covariance = TimeSeriesSplit(3, gap=3), ar_covariance([0.8], 60)
    exact = sum(conditional_density(covariance, y, train, test) for train, test in cv.split(X))
    assert total(KNOWN_AR, X, y, cv, PSISLFOScorer()) == pytest.approx(exact, abs=1e-3)
    with pytest.warns(LFOWarning, match="left out"):
        total(Lagged(random_state=0), X, y, cv, PSISLFOScorer())


def test_learning_curve_gets_the_right_test_scores_and_no_training_scores():
    X, y = make_series(60, ar=[0.8], random_state=0)
    with pytest.warns(UserWarning, match="test rows are the training rows"):
        _, train, test = learning_curve(
            KNOWN_AR,
            X,
            y,
            train_sizes=[20],
            cv=LeaveFutureOut(40, block_size=None),
            scoring=PSISLFOScorer(),
        )
    assert np.isnan(train).all()
    assert test[0, 0] == pytest.approx(
        conditional_density(ar_covariance([0.8], 60), y, range(20), range(40, 60)), abs=1e-3
    )


@pytest.mark.parametrize(
    "model", [BayesianAR(), BayesianTrend(), Lagged()], ids=lambda m: type(m).__name__
)
@pytest.mark.parametrize("dated", [False, True])
@pytest.mark.parametrize("shuffle", [False, True])
def test_rows_from_the_past_are_refused(model, dated, shuffle):
    X = (
        pd.DataFrame({"x": noise(90, 1)}, pd.date_range("2020", periods=90))
        if dated
        else column(90)
    )
    with pytest.raises(ValueError, match="not KFold"):
        total(
            model,
            X,
            DRIFTING,
            KFold(3, shuffle=shuffle, random_state=0 if shuffle else None),
            PSISLFOScorer(),
        )


def test_block_shorter_than_the_horizon():
    with pytest.raises(ValueError, match="make_scorer"):
        total(NormalMean(), column(90), DRIFTING, LeaveFutureOut(), PSISLFOScorer(horizon=4))
