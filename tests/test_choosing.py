"""compare and LFOSearchCV."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from estimators import FullNormalMean, NormalMean
from numpy.testing import assert_allclose
from oracles import noise
from scipy.optimize import minimize_scalar
from sklearn.base import clone
from sklearn.exceptions import FitFailedWarning
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures

from sklfo import LeaveFutureOut, LFOSearchCV, compare, cross_validate_lfo, cross_validate_loo
from sklfo.datasets import make_paper_series
from sklfo.models import BayesianAR, ConjugateRegression

X, Y = make_paper_series("quadratic", 80, random_state=0)
PIPELINE = make_pipeline(
    PolynomialFeatures(include_bias=False), ConjugateRegression(random_state=0)
)
GRID = {"polynomialfeatures__degree": [1, 2]}


@pytest.fixture(scope="module")
def scoring():
    """Makes a result with the given 300 pointwise values."""
    base = cross_validate_lfo(NormalMean(random_state=0), None, noise(320))
    return lambda values: replace(
        base, elpd=values.sum(), pointwise=base.pointwise.assign(elpd=values)
    )


def test_ranking_and_flags(scoring):
    best = noise(300)
    values = {"poor": best - 1 + noise(300, 1), "best": best, "near": best - 0.01}
    table = compare({name: scoring(v) for name, v in values.items()})
    assert table.index.tolist() == ["best", "near", "poor"]
    assert_allclose(table["elpd_diff"], [0, -3, (values["poor"] - best).sum()])
    assert table["se_diff"].tolist() == pytest.approx([0, 0, np.sqrt(300)], rel=0.2, abs=1e-9)
    assert table["too_close"].tolist() == [False, True, False]
    assert not table["too_short"].any()
    assert compare({"a": cross_validate_lfo(PIPELINE, X, Y)})["too_short"].all()


def test_paired_error_allows_for_serial_correlation(scoring):
    table = compare({"a": scoring(np.zeros(300)), "b": scoring(np.repeat(noise(50), 6))})
    assert table["se_diff"].max() > 1.8 * np.sqrt(300)


def test_stacking_finds_the_best_mixture(scoring):
    a, b = noise(300), noise(300, 1) - 0.3
    best = minimize_scalar(
        lambda w: -np.log(w * np.exp(a) + (1 - w) * np.exp(b)).sum(), bounds=(0, 1)
    )
    assert compare({"a": scoring(a), "b": scoring(b)}).loc["a", "weight"] == pytest.approx(
        best.x, abs=1e-4
    )


def test_pseudo_bma_plus_equals_its_normal_approximation(scoring):
    difference = noise(300)
    difference += 10 / 300 - difference.mean()
    table = compare({"a": scoring(difference), "b": scoring(np.zeros(300))}, weights="pseudo-bma+")
    totals = 10 + np.sqrt(300) * difference.std() * noise(100_000)
    assert table.loc["a", "weight"] == pytest.approx(np.mean(1 / (1 + np.exp(-totals))), abs=0.05)


@pytest.mark.parametrize("weights", ["stacking", "pseudo-bma+"])
def test_weights_for_huge_totals_twins_and_impossible_models(scoring, weights):
    a = noise(300) - 1000
    results = {
        "a": scoring(a),
        "twin": scoring(a),
        "b": scoring(noise(300, 1) - 1000),
        "none": scoring(np.r_[-np.inf, a[1:] - 5]),
    }
    found = compare(results, weights=weights)["weight"]
    assert found.sum() == pytest.approx(1) and (found >= 0).all()
    assert found["a"] == pytest.approx(found["twin"]) and found["none"] < 1e-6
    assert found.equals(compare(results, weights=weights)["weight"])


@pytest.mark.parametrize(
    ("y", "cv", "message"),
    [
        (Y + 1, None, "data"),
        (Y, LeaveFutureOut(21), "origins"),
        (Y, LeaveFutureOut(horizon=2), "horizons"),
        (Y, LeaveFutureOut(gap=1), "gaps"),
    ],
)
def test_refuses_unlike_results(y, cv, message):
    with pytest.raises(ValueError, match=f"different {message}"):
        compare(
            {
                "a": cross_validate_lfo(PIPELINE, X, Y),
                "b": cross_validate_lfo(PIPELINE, X, y, cv=cv),
            }
        )


def test_refuses_leave_one_out_beside_leave_future_out():
    with pytest.raises(ValueError, match="leave-one-out"):
        compare({"a": cross_validate_lfo(PIPELINE, X, Y), "b": cross_validate_loo(PIPELINE, X, Y)})


def test_compares_series_with_missing_values():
    y, names = np.where(np.arange(80) == 70, np.nan, noise(80)), np.arange(80) % 2
    models = {"user": FullNormalMean(), "line": ConjugateRegression()}
    results = {
        name: cross_validate_lfo(m, None, y, series=names, random_state=0)
        for name, m in models.items()
    }
    parts = [
        compare({name: r.by_series[i] for name, r in results.items()})["se_diff"].max()
        for i in (0, 1)
    ]
    assert compare(results)["se_diff"].max() == pytest.approx(np.hypot(*parts))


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
    assert table["n_fits"].tolist() == [result.n_fits for result in ours.results_]
    assert_allclose(ours.predict(X), theirs.predict(X))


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
