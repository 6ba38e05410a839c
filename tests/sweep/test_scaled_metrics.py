"""MASE, RMSSE, the weighted interval score, the energy score, and metrics of training values."""

from functools import partial

import numpy as np
import pytest
from estimators import FullNormalMean
from numpy.testing import assert_allclose
from oracles import noise
from scipy.spatial.distance import cdist

from sklfo import LeaveFutureOut, cross_validate_lfo
from sklfo._numerics.forecast import WeightedForecast

Y = noise(60)


def run(y=Y, metrics=(), cv=None, **options):
    cv = cv or LeaveFutureOut(40, horizon=3)
    model = FullNormalMean(1000, random_state=0)
    return cross_validate_lfo(model, None, y, cv=cv, metrics=metrics, **options)


def forecast(n_draws, weights=None):
    weights = np.ones(n_draws) if weights is None else weights
    draws = noise((n_draws, 4)).cumsum(axis=1)
    return WeightedForecast(draws, weights / weights.sum(), noise(4, 1), 0.9, None)


@pytest.mark.parametrize(("period", "window"), [(1, None), (12, None), (4, 20)])
def test_scaled_errors_by_their_definitions(period, window):
    y = Y.copy()
    y[[10, 35]] = np.nan
    cv = LeaveFutureOut(40, horizon=3, gap=1, max_train_size=window)
    result = run(y, ["mase", "rmsse"], cv, seasonal_period=period)
    for origin, block in result.forecasts.groupby("origin"):
        train, errors = y[origin - (window or origin) : origin], block["observed"] - block["mean"]
        naive = train[period:] - train[:-period]
        assert_allclose(block["mase"], errors.abs() / np.nanmean(np.abs(naive)))
        rmsse = np.sqrt(np.mean(errors**2) / np.nanmean(naive**2))
        assert result.pointwise.loc[origin, "rmsse"] == pytest.approx(rmsse)


def test_each_target_has_its_own_scale():
    y = noise((50, 2)) * [0.5, 1.5]
    row = run(y, "mase").forecasts.query("origin == 40 and target == 1").iloc[0]
    assert row["mase"] == pytest.approx(
        abs(y[40, 1] - row["mean"]) / np.abs(np.diff(y[:40, 1])).mean()
    )


def test_a_scale_that_is_zero_or_unknown_is_named():
    y = np.where(np.arange(60) < 42, 0.5, Y)
    with pytest.raises(ValueError, match="'mase' has no scale at 3 .*time step 42.*never change"):
        run(y, "mase")
    assert np.isfinite(run(y, "mase", LeaveFutureOut(43)).totals["mase"])
    with pytest.raises(ValueError, match="no two values that are seasonal_period=70 steps apart"):
        run(metrics="rmsse", seasonal_period=70)
    with pytest.raises(ValueError, match="one row per time step"):
        run(metrics="mase", cv=LeaveFutureOut(20), groups=np.arange(60) // 2)


def test_a_metric_may_ask_for_the_training_values():
    def mase(observed, draws, weights, y_train):
        return np.abs(weights @ draws - observed) / np.abs(np.diff(y_train)).mean()

    own = run(metrics={"mase": mase, "bound": partial(mase, y_train=np.array([0, 1]))})
    built_in = run(metrics=["mase", "absolute_error"])
    assert_allclose(
        own.pointwise[["mase", "bound"]], built_in.pointwise[["mase", "absolute_error"]]
    )
    with np.errstate(divide="ignore"), pytest.raises(ValueError, match="infinity at origin 40"):
        run(np.where(np.arange(60) < 42, 0.5, Y), mase)


def test_against_scoringrules():
    rules = pytest.importorskip("scoringrules", reason="it is the reference")
    one, levels = forecast(400), np.array([0.05, 0.25, 0.5, 0.75, 0.95])
    low, inner_low, median, inner_high, high = one.quantiles(levels)
    intervals = 0.05 * rules.interval_score(one.observed, low, high, 0.1)
    intervals += 0.25 * rules.interval_score(one.observed, inner_low, inner_high, 0.5)
    assert_allclose(one.wis(levels), (np.abs(one.observed - median) / 2 + intervals) / 2.5)
    assert one.energy() == pytest.approx(
        rules.es_ensemble(one.observed, one.draws, estimator="fair")
    )


def test_the_energy_score_of_many_weighted_draws():
    one = forecast(3000, np.exp(noise((3000, 4))[:, 0]))
    weights = one.weights
    spread = weights @ cdist(one.draws, one.draws) @ weights / (1 - weights @ weights)
    exact = weights @ np.linalg.norm(one.draws - one.observed, axis=1) - spread / 2
    assert one.energy() == pytest.approx(exact, abs=0.015)  # four errors of 50,000 pairs


def test_the_energy_of_one_value_is_its_crps():
    totals = run(metrics=["energy", "crps", "wis"], cv=LeaveFutureOut(40)).totals
    assert totals["energy"] == totals["crps"] == pytest.approx(totals["wis"], rel=0.2)
