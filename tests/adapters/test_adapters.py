import cloudpickle
import numpy as np
import pandas as pd
import pytest
from estimators import count_densities, lag_densities, mean_densities
from numpy.testing import assert_allclose
from oracles import assert_within_mcse, noise
from scipy import stats
from sklearn.linear_model import BayesianRidge
from sklearn.model_selection import cross_val_score

from sklfo import LeaveFutureOut, cross_validate_lfo
from sklfo.adapters import (
    BayesianRidgeEstimator,
    FunctionEstimator,
    NumPyroEstimator,
    PyMCEstimator,
)
from sklfo.datasets import make_series

X, Y = make_series(70, ar=[0.6], random_state=0)
COUNTS = np.random.default_rng(0).poisson(2, 200)
SMALL = {"n_draws": 2000, "n_chains": 2, "n_warmup": 300, "random_state": 0}


def assert_autoregression(estimator):
    assert_within_mcse(
        cross_validate_lfo(estimator, X, Y, cv=LeaveFutureOut(10)), lag_densities(Y, 10)
    )


def assert_counts_by_moment_matching(estimator):
    result = cross_validate_lfo(estimator, None, COUNTS, cv=LeaveFutureOut(2), moment_match=True)
    assert_within_mcse(result, count_densities(COUNTS, 2))
    assert result.pointwise["moment_matched"].any()


def assert_densities_are_built_once(estimator, builds):
    """For y ~ Normal(mean, 1), by a model function that appends to ``builds``."""

    def assert_right(fitted, train, test, points):
        found = fitted.log_likelihood(X[:5], test, points), fitted.train_log_likelihood(points)
        assert_allclose(np.hstack(found), stats.norm.logpdf(np.append(test, train), points))
        assert_allclose(fitted.log_prior(points), stats.norm.logpdf(points[:, 0]))

    points = noise(7)[:, None]
    estimator.set_params(n_draws=200, n_chains=1).fit(X[:10], Y[:10])
    assert_right(estimator, Y[:10], Y[10:15], points)
    builds.clear()
    assert_right(estimator, Y[:10], Y[10:15], points + 1)
    assert not builds
    assert_right(estimator, Y[:10], Y[15:20], points)  # other values of the same shape
    assert_right(cloudpickle.loads(cloudpickle.dumps(estimator)), Y[:10], Y[10:15], points)


class TestPyMC:
    @pytest.fixture
    def pm(self):
        return pytest.importorskip("pymc")

    def test_lags_by_slicing(self, pm):
        def model(y):
            with pm.Model() as built:
                pm.Normal("y", pm.Normal("phi") * y[:-1], 1, observed=y[1:])
            return built

        assert_autoregression(PyMCEstimator(model, **SMALL))

    def test_joint_ar_distribution(self, pm):
        def model(X, y):
            pm.AR(
                "y", rho=pm.Normal("phi", shape=1), sigma=1, init_dist=pm.Normal.dist(), observed=y
            )

        assert_autoregression(PyMCEstimator(model, **SMALL))

    def test_counts(self, pm):
        def model(y):
            pm.Poisson("y", pm.Gamma("rate", 1, 1), observed=pm.Data("counts", y))

        assert_counts_by_moment_matching(PyMCEstimator(model, **SMALL))

    @pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
    def test_densities_are_built_once(self, pm):
        builds = []

        def model(y):
            builds.append(len(y))
            pm.Normal("y", pm.Normal("mean"), observed=y)

        assert_densities_are_built_once(PyMCEstimator(model, **SMALL), builds)

    def test_refusals(self, pm):
        def latent(y):
            pm.Normal("y", pm.Normal("state", shape=len(y)), observed=y)

        def transformed(y):
            pm.Normal("y", pm.Normal("mean"), observed=np.exp(y))

        for model, message in [
            (latent, "'state' grows"),
            (transformed, "TransformedTargetRegressor"),
        ]:
            with pytest.raises(ValueError, match=message):
                cross_validate_lfo(PyMCEstimator(model), X, Y)


class TestNumPyro:
    @pytest.fixture
    def numpyro(self):
        return pytest.importorskip("numpyro")

    def test_lags_by_scan(self, numpyro):
        from numpyro.contrib.control_flow import scan

        def model(X, y=None):
            phi = numpyro.sample("phi", numpyro.distributions.Normal())

            def advance(last, value):
                return numpyro.sample(
                    "y", numpyro.distributions.Normal(phi * last), obs=value
                ), None

            scan(advance, y[0], y[1:])

        assert_autoregression(NumPyroEstimator(model, **SMALL))

    def test_counts(self, numpyro):
        def model(y):
            rate = numpyro.sample("rate", numpyro.distributions.Gamma(1, 1))
            with numpyro.plate("time", len(y)):
                numpyro.sample("y", numpyro.distributions.Poisson(rate), obs=y)

        assert_counts_by_moment_matching(NumPyroEstimator(model, **SMALL))

    @pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
    def test_densities_are_built_once(self, numpyro):
        builds, normal = [], numpyro.distributions.Normal

        def model(y):
            builds.append(len(y))
            numpyro.sample("y", normal(numpyro.sample("mean", normal())), obs=y)

        assert_densities_are_built_once(NumPyroEstimator(model, **SMALL), builds)

    def test_columns_by_name_and_a_vector_parameter(self, numpyro):
        def model(rain, sales):
            beta = numpyro.sample("beta", numpyro.distributions.Normal(0, 1).expand([2]))
            numpyro.sample("obs", numpyro.distributions.Normal(beta[0] + beta[1] * rain), obs=sales)

        rain = noise(70, 1)
        covariance = np.eye(70) + 1 + np.outer(rain, rain)
        exact = [stats.multivariate_normal.logpdf(Y[:n], cov=covariance[:n, :n]) for n in (40, 70)]
        result = cross_validate_lfo(
            NumPyroEstimator(model, **SMALL), pd.DataFrame({"rain": rain}), Y, cv=LeaveFutureOut(40)
        )
        assert_within_mcse(result, exact[1] - exact[0])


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
