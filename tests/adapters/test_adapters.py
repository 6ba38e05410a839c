import numpy as np
import pytest
from estimators import mean_densities
from numpy.testing import assert_allclose
from oracles import assert_within_mcse, noise
from scipy import stats
from sklearn.linear_model import BayesianRidge
from sklearn.model_selection import cross_val_score

from sklfo import LeaveFutureOut, cross_validate_lfo
from sklfo.adapters import (
    BayesianRidgeEstimator,
    FunctionEstimator,
)
from sklfo.datasets import make_series

X, Y = make_series(70, ar=[0.6], random_state=0)
COUNTS = np.random.default_rng(0).poisson(2, 200)
SMALL = {"n_draws": 2000, "n_chains": 2, "n_warmup": 300, "random_state": 0}


def sample_mean(X, y, seed):
    return np.random.default_rng(seed).normal(
        y.sum() / (len(y) + 0.01), (len(y) + 0.01) ** -0.5, 4000
    )


def test_functions():
    model = FunctionEstimator(
        sample_mean, lambda X, y, mean: stats.norm.logpdf(y, mean[:, None]), random_state=0
    )
    cv = LeaveFutureOut(5, block_size=None)
    result = cross_validate_lfo(model, X, Y, cv=cv, method="combined")
    assert_within_mcse(result, mean_densities(Y, 5))
    (score,) = cross_val_score(model, X, Y, cv=cv, scoring=cv.make_scorer())
    assert abs(score - mean_densities(Y, 5).sum()) < 4 * cross_validate_lfo(model, X, Y, cv=cv).mcse


def test_a_model_that_standardises_all_rows_is_refused():
    model = FunctionEstimator(
        sample_mean, lambda X, y, mean: stats.norm.logpdf(y, mean[:, None], y.std())
    )
    with pytest.raises(ValueError, match="looks ahead"):
        cross_validate_lfo(model, X, Y)


@pytest.mark.parametrize("method", ["forward", "exact"])
def test_a_maximum_that_only_the_last_row_changes_is_refused_after_one_fit(method):
    x, fits = np.r_[1, np.linspace(0, 1, 68), 1.5], []

    def sample(X, y, seed):
        fits.append(len(y))
        return sample_mean(X, y, seed)

    def pointwise(X, y, slope):
        return stats.norm.logpdf(y, slope[:, None] * X[:, 0] / X[:, 0].max())

    with pytest.raises(ValueError, match="looks ahead"):
        cross_validate_lfo(FunctionEstimator(sample, pointwise), x, Y, method=method)
    assert len(fits) == 1


def test_bayesian_ridge_equals_the_library():
    features, ridge = noise((70, 3), 1), BayesianRidge(fit_intercept=False)
    y = features @ [1, 0, -2] + Y
    result = cross_validate_lfo(
        BayesianRidgeEstimator(ridge, random_state=0), features, y, method="exact"
    )
    exact = [
        stats.norm.logpdf(
            y[i], *ridge.fit(features[:i], y[:i]).predict(features[[i]], return_std=True)
        )
        for i in range(20, 70)
    ]
    assert_within_mcse(result, exact)
    assert_allclose(
        BayesianRidgeEstimator().fit(features, y + 5).predict(features),
        BayesianRidge().fit(features, y + 5).predict(features),
    )
    with pytest.raises(ValueError, match="calibration_size"):
        cross_validate_lfo(BayesianRidgeEstimator(), features, y)


def test_bayesian_ridge_with_fixed_precisions():
    features = noise((70, 3), 1)
    y = features @ [1, 0, -2] + Y
    ridge = BayesianRidge().fit(features[:20], y[:20])
    covariance = np.eye(70) / ridge.alpha_ + features @ features.T / ridge.lambda_ + 1e6
    exact = [stats.multivariate_normal.logpdf(y[:n], cov=covariance[:n, :n]) for n in (20, 70)]
    model = BayesianRidgeEstimator(calibration_size=20, random_state=0)
    assert_within_mcse(
        cross_validate_lfo(model, features, y, method="combined", metrics="crps"),
        exact[1] - exact[0],
    )
