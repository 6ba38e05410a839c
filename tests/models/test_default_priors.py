"""Priors and units that are taken from the training rows."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from oracles import column, noise
from sklearn.base import clone
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from sklfo import LeaveFutureOut, cross_validate_lfo
from sklfo._estimator.prior_drift import TOLERANCE
from sklfo.adapters import BayesianRidgeEstimator
from sklfo.models import BayesianAR, BayesianGP, BayesianTrend, ConjugateRegression

N = 60
PROMOTION = 1.0 * (np.arange(N) % 7 == 0) * (np.arange(N) > 30)
Y = noise(N) + 5 * PROMOTION
LINE = ConjugateRegression(random_state=0)


def closed_form(X, y, first=20):
    fits = ((i, clone(LINE).set_params(n_draws=1).fit(X[:i], y[:i])) for i in range(first, len(y)))
    return sum(fit.log_predictive_density(X[i : i + 1], y[i : i + 1])[0] for i, fit in fits)


@pytest.mark.parametrize(
    "options", [{}, {"moment_match": True}, {"method": "backward", "k_threshold": 0.5}], ids=str
)
def test_a_late_regressor_in_any_units(options):
    exact = closed_form(np.column_stack([range(N), PROMOTION]), Y)
    for level, unit in [(0, 1), (0, 0.01), (0, 1e5), (100, -1)]:
        X = np.column_stack([range(N), level + unit * PROMOTION])
        assert closed_form(X, Y) == pytest.approx(exact)
        result = cross_validate_lfo(LINE, X, Y, **options)
        assert abs(result.elpd - exact) < 4 * result.mcse + TOLERANCE * result.n_fits


def test_a_late_regressor_in_a_model_with_memory_and_in_the_scorer():
    model, cv, found = BayesianAR(random_state=0), LeaveFutureOut(block_size=None), []
    for unit in (1, 1e5):
        X = np.column_stack([range(N), unit * PROMOTION])
        found.append(
            [
                cross_validate_lfo(model, X, Y).elpd,
                *cross_val_score(model, X, Y, cv=cv, scoring=cv.make_scorer()),
            ]
        )
    assert_allclose(*found, atol=1e-4)


def test_the_unit_of_a_late_regressor_does_not_depend_on_start():
    X = np.column_stack([range(N), np.maximum(np.arange(N) - 30, 0)])
    model = clone(LINE).fit(X[:20], Y[:20])
    rows = X[20:], Y[20:], model.sample_posterior()
    assert_allclose(model.log_likelihood(*rows, start=25), model.log_likelihood(*rows)[:, 25:])


def test_prior_effect_is_exact_for_the_conjugate_model():
    X, y = column(N), noise(N) * np.where(np.arange(N) < 20, 0.01, 1)
    first, later = (clone(LINE).fit(X[:n], y[:n]) for n in (20, 40))
    under_first = first.log_predictive_density(X[20:], y[20:])[20:].sum()
    expected = under_first - later.log_predictive_density(X[40:], y[40:]).sum()
    assert first.prior_effect(X, y, n_train=40, prior_rows=slice(0, 40)) == pytest.approx(expected)


LATER = np.arange(N) > 30
TWINS = np.column_stack([noise(N, 1), noise(N, 1) + LATER * noise(N, 2)])
DRIFTS = {
    "a huge effect": (np.column_stack([range(N), LATER]), noise(N) + 300 * LATER),
    "columns that part": (TWINS, noise(N) + 200 * (TWINS[:, 1] - TWINS[:, 0])),
    "growth": (column(N), np.exp(np.arange(N) / 8) * (1 + 0.05 * noise(N))),
}


@pytest.mark.parametrize("drift", DRIFTS)
def test_a_sweep_refits_before_default_priors_drift_too_far(drift):
    result = cross_validate_lfo(LINE, *DRIFTS[drift], moment_match=True)
    allowed = TOLERANCE * result.n_fits + 4 * result.mcse
    assert abs(result.elpd - closed_form(*DRIFTS[drift])) < allowed < 1


@pytest.mark.parametrize(
    "model", [BayesianTrend(0, time_col=None), BayesianAR(time_col=None)], ids=str
)
def test_sampled_models_know_when_their_priors_matter(model):
    X, y = DRIFTS["columns that part"]
    for values, matters in [(y, True), (noise(N), False)]:
        fitted = clone(model).set_params(n_draws=500, random_state=0).fit(X[:20], values[:20])
        effect = fitted.prior_effect(X, values, n_train=32, prior_rows=slice(0, 32))
        assert (abs(effect) > 1) if matters else (abs(effect) < 0.5)


def test_a_steady_series_needs_no_refit_for_its_priors():
    assert cross_validate_lfo(LINE, column(500), noise(500), moment_match=True).n_fits == 1


@pytest.mark.parametrize("model", [BayesianTrend(), BayesianAR(2, degree=1), LINE], ids=str)
@pytest.mark.parametrize("dated", [False, True])
def test_named_parameters_keep_their_units(model, dated):
    t, x = 100 + np.arange(N), noise(N, 1)
    X = pd.DataFrame({"t": pd.to_datetime(t, unit="D") if dated else t, "x": 50 * x})
    y, trend = 3 + 0.5 * t + 2 * x + 1e-3 * noise(N), "trend_1"
    if isinstance(model, ConjugateRegression) and not dated:
        trend = "coef_t"
    for rows in (slice(0, 25), slice(20, N)):
        fitted = clone(model).set_params(random_state=0).fit(X[rows], y[rows])
        named = fitted.named_parameters(fitted.sample_posterior())
        assert list(named) == list(fitted.posterior_)
        for name, truth in [("intercept", 3), (trend, 0.5), ("coef_x", 0.04)]:
            assert abs(named[name].mean() - truth) < 4 * named[name].std() < 0.1


def test_named_parameters_follow_the_draws_given():
    X = pd.DataFrame({"t": range(N)})
    for model in (BayesianGP(3, domain=(0, N), n_draws=500), BayesianRidgeEstimator()):
        draws = model.fit(X, Y).sample_posterior()
        whole, part = model.named_parameters(draws), model.named_parameters(draws[:7])
        assert_allclose(pd.DataFrame(whole)[:7], pd.DataFrame(part))
    assert_allclose(pd.DataFrame(whole)[["intercept", "coef_t"]], draws)


def test_tracking_refuses_units_that_change():
    with pytest.raises(ValueError, match="same units at every fit"):
        cross_validate_lfo(
            make_pipeline(StandardScaler(), LINE), column(N), Y, track_parameters=True
        )
