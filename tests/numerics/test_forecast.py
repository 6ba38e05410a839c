"""Scores of weighted draws, against scoringrules, closed forms and their properties."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose
from oracles import noise
from scipy import stats

from sklfo._numerics.forecast import WeightedForecast

LEVELS = np.array([0.05, 0.25, 0.5, 0.75, 0.95])


def forecast(draws, observed, weights=None):
    weights = np.ones(len(draws)) if weights is None else weights
    rng = np.random.default_rng(0)
    return WeightedForecast(draws, weights / weights.sum(), observed, 0.9, rng)


def test_every_metric_against_scoringrules():
    rules = pytest.importorskip("scoringrules", reason="it is the reference")
    y, draws = noise(4, 1), noise((401, 4)).cumsum(axis=1)
    one, quantiles = forecast(draws, y), np.quantile(draws, LEVELS, 0, method="inverted_cdf")
    low, inner_low, median, inner_high, high = quantiles
    outer = rules.interval_score(y, low, high, 0.1)
    intervals = 0.05 * outer + 0.25 * rules.interval_score(y, inner_low, inner_high, 0.5)
    for ours, theirs in [
        (one.crps(), rules.crps_ensemble(y, draws.T, estimator="fair")),
        (one.energy(), rules.es_ensemble(y, draws, estimator="fair")),
        (one.wis(LEVELS), (np.abs(y - median) / 2 + intervals) / 2.5),
        (one.wis(LEVELS), rules.crps_quantile(y, quantiles.T, LEVELS)),
        (one.absolute_error(of_median=True), 2 * rules.quantile_score(y, median, 0.5)),
        (one.absolute_error(), np.abs(draws.mean(axis=0) - y)),
        (one.rmse() ** 2, one.squared_error() + draws.var(axis=0)),
        (one.interval_width(), high - low),
        (one.coverage(), outer == high - low),
        (one.pit(), (draws < y).mean(axis=0)),
    ]:
        assert_allclose(ours, theirs)


@given(
    draws=arrays(float, (6, 2), elements=st.floats(-1e100, 1e100)),
    observed=arrays(float, 2, elements=st.floats(-10, 10)),
    log_weights=arrays(float, 6, elements=st.floats(-800, 0)),
)
def test_losses_are_never_negative_and_ignore_the_order(draws, observed, log_weights):
    weights = np.exp(log_weights - log_weights.max())
    one, turned = forecast(draws, observed, weights), forecast(draws[::-1], observed, weights[::-1])
    assert (one.crps() >= 0).all() and one.energy() >= 0 and (one.wis(LEVELS) >= 0).all()
    assert (one.crps() <= 1.001 * np.abs(draws - observed).max(axis=0)).all()
    assert_allclose(one.crps(), turned.crps(), atol=1e-100)


@pytest.mark.parametrize("n_draws", [300, 3000])
def test_units_shifts_and_one_wild_draw(n_draws):
    draws, y, weights = noise((n_draws, 3)), noise(3, 1), np.exp(noise(n_draws, 2))
    wild = draws.copy()
    wild[weights.argmax()] = 1e200
    for name in ("crps", "energy"):
        plain, moved, spoilt = (
            getattr(forecast(*pair, weights), name)()
            for pair in [(draws, y), (1e6 - 7 * draws, 1e6 - 7 * y), (wild, y)]
        )
        assert_allclose(moved, 7 * plain)
        # The pairs of that draw have twice its weight, and a term is at most the partner's error.
        assert_allclose(spoilt, plain, atol=2 * 3 * weights.max() / weights.sum())


def test_the_crps_of_a_heavy_tail_under_uneven_weights():
    rules = pytest.importorskip("scoringrules", reason="it is the reference")
    found = []
    for seed in range(40):
        z = noise(4000, seed)  # reweighted from a mean of 0 to one of 1
        found.append(forecast(np.exp(2 * z)[:, None], np.array([3.0]), np.exp(z)).crps()[0])
    exact = rules.crps_lognormal(3.0, 2.0, 2.0)
    assert abs(np.mean(found) - exact) < 4 * stats.sem(found) < 0.1 * exact


def test_the_energy_score_of_many_weighted_draws():
    draws, y = noise((1500, 4)).cumsum(axis=1), noise(4, 1)
    one = forecast(draws, y, np.exp(draws[:, 0]))
    lengths = np.linalg.norm(draws - y, axis=1)
    terms = (lengths[:, None] + lengths - np.linalg.norm(draws[:, None] - draws, axis=2)) / 2
    shares = np.outer(one.weights, one.weights) * (1 - np.eye(1500))
    n_pairs = 32 / (one.weights @ one.weights)
    exact = np.average(terms, weights=shares)
    assert one.energy() == pytest.approx(exact, abs=4 * terms.std() / n_pairs**0.5)


def test_pit_of_counts_is_uniform():
    rng = np.random.default_rng(0)
    one = forecast(rng.poisson(0.5, (1000, 500)), rng.poisson(0.5, 500))
    assert stats.kstest(one.pit(), "uniform").pvalue > 0.001
