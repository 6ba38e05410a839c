"""The sweep against slow versions and closed forms."""

import numpy as np
import pytest
from estimators import (
    FullNormalMean,
    Lagged,
    NeverFitted,
    NormalMean,
    lag_densities,
    mean_densities,
    mean_density,
)
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from oracles import assert_within_mcse, conjugate_evidence, noise, slow_sweep
from scipy import stats

from sklfo import LeaveFutureOut, LFOWarning, cross_validate_lfo, cross_validate_loo
from sklfo.datasets import make_paper_series, make_series
from sklfo.models import BayesianAR, BayesianTrend, ConjugateRegression, InverseGamma, Normal

METHODS = ["forward", "exact", "backward", "combined"]


class SeededBySize(ConjugateRegression):
    """Takes no seed from the driver, so that the slow sweep can make the same fits."""

    log_prior = None  # the paper's algorithm has no tempering

    def fit(self, X, y):
        self.random_state = 1
        return super().fit(X, y)


class WithoutStart(SeededBySize):
    def log_likelihood(self, X, y, draws):
        return super().log_likelihood(X, y, draws)


@pytest.mark.filterwarnings("ignore:.*PSIS saves little", "ignore:.*rest on a few draws")
@settings(max_examples=20)
@given(
    seed=st.integers(0, 99),
    horizon=st.sampled_from([1, 2, 5, 40]),
    step=st.sampled_from([1, 1, 3]),
    threshold=st.sampled_from([0.4, 0.7]),
    backward=st.booleans(),
    kind=st.sampled_from([SeededBySize, WithoutStart]),
)
def test_equals_the_slow_sweep(seed, horizon, step, threshold, backward, kind):
    X, y = make_paper_series("quadratic", 110, random_state=seed)
    fits, elpd, k = slow_sweep(
        lambda origin: kind(n_draws=1000).fit(X[:origin], y[:origin]),
        X,
        y,
        15,
        horizon,
        step,
        threshold,
        backward,
    )
    cv, method = (
        LeaveFutureOut(15, horizon=horizon, step=step),
        "backward" if backward else "forward",
    )
    result = cross_validate_lfo(
        kind(n_draws=1000), X, y, cv=cv, k_threshold=threshold, method=method
    )
    assert result.fit_origins == fits
    assert_allclose(result.pointwise["elpd"], elpd, atol=1e-8)
    assert_allclose(result.pointwise["pareto_k"], k, atol=1e-8)
    assert result.pointwise.index[result.pointwise["refit"]].tolist() == sorted(fits[backward:])


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "layout",
    [{}, {"horizon": 4}, {"horizon": 2, "step": 3}, {"step": 40}, {"horizon": 2, "gap": 3}],
    ids=str,
)
def test_closed_form(method, layout):
    y = noise(90) + np.linspace(0, 1.5, 90)
    threshold = 0.4 if method == "backward" else 0.7
    cv = LeaveFutureOut(5, **layout)
    result = cross_validate_lfo(
        FullNormalMean(), None, y, cv=cv, method=method, k_threshold=threshold, random_state=0
    )
    assert_within_mcse(result, mean_densities(y, 5, **layout))
    assert result.pointwise["time"].tolist() == (result.pointwise.index + cv.gap).tolist()


@pytest.mark.parametrize("options", [{}, {"method": "exact"}, {"moment_match": True}], ids=str)
@pytest.mark.parametrize("first", [10, 40])
def test_sliding_window(options, first):
    y = noise(120) + np.linspace(0, 3, 120)
    cv = LeaveFutureOut(first, horizon=2, max_train_size=30)
    result = cross_validate_lfo(FullNormalMean(), None, y, cv=cv, random_state=0, **options)
    assert_within_mcse(result, mean_densities(y, first, horizon=2, window=30))


@pytest.mark.parametrize("model", [BayesianAR(), Lagged()], ids=["declared", "probed"])
def test_sliding_window_with_memory_needs_exact(model):
    with pytest.raises(ValueError, match="method='exact'"):
        cross_validate_lfo(model, None, noise(50), cv=LeaveFutureOut(20, max_train_size=20))


class Fixed(FullNormalMean):
    """Every draw is the same, so each score is a plain sum of row densities."""

    def sample_posterior(self):
        return {"mean": np.full(self.n_draws, 0.3)}


@given(
    sizes=st.lists(st.integers(1, 3), min_size=16, max_size=40),
    missing=st.sets(st.integers(1, 60), max_size=6),
    layout=st.fixed_dictionaries(
        {"horizon": st.integers(1, 4), "step": st.integers(1, 4), "gap": st.integers(0, 3)}
    ),
    method=st.sampled_from(METHODS),
)
def test_each_origin_scores_its_own_rows(sizes, missing, layout, method):
    time = np.repeat(np.arange(len(sizes)), sizes)
    y = np.where(np.isin(np.arange(len(time)), list(missing)), np.nan, noise(len(time)))
    cv = LeaveFutureOut(3, **layout)
    blocks = [y[test] for _, test in cv.split(y, groups=time)]
    expected = [
        np.nan if np.isnan(b).all() else np.nansum(stats.norm.logpdf(b, 0.3)) for b in blocks
    ]
    assume(not np.isnan(expected).all())
    result = cross_validate_lfo(Fixed(800), None, y, groups=time, cv=cv, method=method)
    assert_allclose(result.pointwise["elpd"], expected, atol=1e-10)


def test_three_methods_suffice():
    y = noise(80)
    assert_within_mcse(
        cross_validate_lfo(NormalMean(random_state=0), None, y), mean_densities(y, 20)
    )


@pytest.mark.parametrize("method", METHODS)
def test_estimator_with_memory(method):
    y = make_series(100, ar=[0.7], random_state=0)[1]
    result = cross_validate_lfo(
        Lagged(random_state=0), None, y, cv=LeaveFutureOut(5), method=method, k_threshold=0.5
    )
    assert_within_mcse(result, lag_densities(y, 5))


def test_a_gap_that_the_estimator_may_overlook_is_flagged():
    with pytest.warns(LFOWarning, match="left out"):
        assert not cross_validate_lfo(
            Lagged(random_state=0), None, noise(40), cv=LeaveFutureOut(gap=2)
        ).reliable
    assert cross_validate_lfo(
        NormalMean(random_state=0), None, noise(40), cv=LeaveFutureOut(gap=2)
    ).reliable


@pytest.mark.parametrize("method", METHODS)
def test_marginal_likelihood(method):
    X, y = make_series(40, trend=(1, 2), random_state=0)
    priors = {
        "intercept_prior": Normal(0.5, 2),
        "coef_prior": Normal(1, 3),
        "variance_prior": InverseGamma(3, 2),
    }
    exact = conjugate_evidence(np.c_[np.ones(40), X], y, [0.5, 1], [2, 3], 3, 2)
    model = ConjugateRegression(random_state=0, **priors)
    assert model.fit(X, y).log_marginal_likelihood_ == pytest.approx(exact, abs=1e-9)
    threshold = 0.4 if method == "backward" else 0.7
    assert_within_mcse(
        cross_validate_lfo(model, X, y, cv=LeaveFutureOut(0), method=method, k_threshold=threshold),
        exact,
    )


@pytest.mark.parametrize("kind", [BayesianTrend, BayesianAR])
def test_marginal_likelihood_by_emcee(kind):
    X, y = make_series(30, trend=(1, 2), random_state=0)
    pinned = {"sigma_prior": Normal(1, 1e-4)} | (
        {"ar_prior": Normal(0, 1e-4)} if kind is BayesianAR else {}
    )
    model = kind(
        degree=1, domain=(0, 1), intercept_prior=Normal(0, 2), trend_prior=Normal(0, 3), **pinned
    )
    exact = stats.multivariate_normal.logpdf(y, cov=np.eye(30) + 4 + 9 * X @ X.T)
    assert_within_mcse(cross_validate_lfo(model, X, y, cv=LeaveFutureOut(0), random_state=0), exact)
    with pytest.raises(ValueError, match="explicit priors: intercept_prior"):
        cross_validate_lfo(kind(), X, y, cv=LeaveFutureOut(0))


def test_leave_one_out():
    y = noise(100)
    exact = [mean_density(np.delete(y, i), y[i]) for i in range(20, 100)]
    result = cross_validate_loo(FullNormalMean(random_state=0), None, y)
    assert_within_mcse(result, exact)
    assert result.fit_origins == [100]


@pytest.mark.parametrize("method", METHODS)
def test_dependent_series_are_scored_jointly(method):
    y, cv = noise((50, 3)), LeaveFutureOut(10, horizon=2)
    options = {"cv": cv, "method": method, "k_threshold": 0.5, "random_state": 0}
    wide = cross_validate_lfo(FullNormalMean(), None, y, **options)
    long = cross_validate_lfo(
        FullNormalMean(), None, y.ravel(), groups=np.arange(150) // 3, **options
    )
    assert_within_mcse(wide, mean_densities(y, 10, horizon=2))
    assert_allclose(long.pointwise["elpd"], wide.pointwise["elpd"])


def test_independent_series_sum():
    y, names = noise((45, 2)) + np.array([0, 3]), np.tile(["north", "south"], 45)
    result = cross_validate_lfo(
        FullNormalMean(random_state=0), None, y.ravel(), series=names, metrics="crps"
    )
    for part, values in zip(result.by_series.values(), y.T, strict=True):
        assert_within_mcse(part, mean_densities(values, 20))
    parts = result.by_series.values()
    assert result.elpd == pytest.approx(sum(part.elpd for part in parts))
    assert result.se**2 == pytest.approx(sum(part.se**2 for part in parts))
    assert result.pointwise.loc["south"].equals(result.by_series["south"].pointwise)
    assert result.forecasts.groupby("series")["crps"].sum().sum() == pytest.approx(
        result.totals["crps"]
    )
    assert ("south", 20) in result.fit_origins


@pytest.mark.parametrize(
    ("options", "method"),
    [
        ({"method": "backward"}, "train_log_likelihood"),
        ({"method": "combined"}, "train_log_likelihood"),
        ({"cv": LeaveFutureOut(max_train_size=20)}, "train_log_likelihood"),
        ({"metrics": ["crps"]}, "sample_predictive"),
        ({"metrics": ["elpd_simulated"]}, "simulated_log_likelihood"),
        ({"moment_match": True}, "log_prior"),
    ],
)
def test_missing_capability_is_named_before_any_fit(options, method):
    with pytest.raises(TypeError, match=method):
        cross_validate_lfo(NeverFitted(), None, noise(40), **options)
