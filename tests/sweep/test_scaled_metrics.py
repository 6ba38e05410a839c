"""MASE, RMSSE, the weighted interval score, the energy score, and metrics of training values."""

import warnings
from functools import partial

import numpy as np
import pandas as pd
import pytest
from estimators import FullNormalMean
from numpy.testing import assert_allclose
from oracles import noise
from sklearn.compose import TransformedTargetRegressor
from sklearn.model_selection import cross_val_score

from sklfo import LeaveFutureOut, LFOWarning, compare, cross_validate_lfo
from sklfo.models import BayesianAR

Y = noise(60)


def run(y=Y, metrics=(), cv=None, **options):
    cv = cv or LeaveFutureOut(40, horizon=3)
    model = FullNormalMean(1000, random_state=0)
    return cross_validate_lfo(model, None, y, cv=cv, metrics=metrics, **options)


@pytest.mark.parametrize(("period", "window"), [(1, None), (12, None), (4, 20)])
def test_scaled_errors_by_their_definitions(period, window):
    y = Y.copy()
    y[[10, 35]] = np.nan
    cv = LeaveFutureOut(40, horizon=3, gap=1, max_train_size=window)
    result = run(y, ["mase", "rmsse", "mase_of_median"], cv, seasonal_period=period)
    for origin, block in result.forecasts.groupby("origin"):
        train, errors = y[origin - (window or origin) : origin], block["observed"] - block["mean"]
        naive = train[period:] - train[:-period]
        assert_allclose(block["mase"], errors.abs() / np.nanmean(np.abs(naive)))
        of_median = (block["observed"] - block["q0.5"]).abs() / np.nanmean(np.abs(naive))
        assert_allclose(block["mase_of_median"], of_median)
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


@pytest.mark.parametrize("period", [1, 7])
@pytest.mark.parametrize("weekends", [True, False])
def test_absent_dates_and_nan_give_one_scale(period, weekends):
    y = pd.Series(Y.copy(), pd.date_range("2024-01-01", periods=60))
    y.iloc[[9, 25, 44]] = np.nan
    y = y.where(weekends | (y.index.day_of_week < 5))
    cv, model = LeaveFutureOut("2024-02-20", max_train_size="30 days"), BayesianAR(0, n_draws=1000)
    options = {"metrics": "mase", "seasonal_period": period, "random_state": 0, "method": "exact"}
    for given in (y, y.dropna()):
        table = cross_validate_lfo(model, None, given, cv=cv, **options).forecasts
        for row in table.itertuples():
            train = y[row.time - pd.Timedelta("30D") : row.time - pd.Timedelta("1D")]
            train = train if weekends or period == 7 else train[train.index.day_of_week < 5]
            scale = train.diff(period).abs().mean()
            assert row.mase == pytest.approx(abs(row.observed - row.mean) / scale)


def test_a_scorer_follows_the_clock_too():
    y = pd.Series(Y + np.arange(60) % 7 * 9, pd.date_range("2024", periods=60)).iloc[
        np.r_[:9, 12:60]
    ]
    cv, model = LeaveFutureOut(56), BayesianAR(0, random_state=0)
    scorer = cv.make_scorer(metric="mase", seasonal_period=7)
    (score,) = cross_val_score(model, pd.DataFrame(index=y.index), y, cv=cv, scoring=scorer)
    scale = y[:56].asfreq("D").diff(7).abs().mean()
    assert -score * scale == pytest.approx(
        abs(y.iloc[-1] - y[:56].mean()), abs=4 * y.std() / 4000**0.5
    )


def test_a_season_on_irregular_dates_is_doubted():
    days = pd.Timestamp("2024") + pd.to_timedelta(np.exp(Y).cumsum(), "D")
    with pytest.warns(LFOWarning, match="seasonal_period=7 counts rows"):
        run(pd.Series(Y, days), "mase", seasonal_period=7)


@pytest.mark.parametrize("stored", [False, True])
def test_scaled_errors_are_ranked_on_one_scale_only(stored):
    results = {
        size: run(Y, ["mase", "absolute_error"], LeaveFutureOut(40, max_train_size=size))
        for size in (None, 60, 30)
    }
    if stored:
        vars(results[None])["_per_value"] = {}
    with pytest.raises(ValueError, match="None and 30 are on different scales"):
        compare(results, metric="mase")
    assert len(compare(results, metric="absolute_error")) == 3
    assert len(compare({size: results[size] for size in (None, 60)}, metric="mase")) == 2


@pytest.mark.parametrize(("stored", "quantiles"), [([None], [0.5]), ([None, 60, 30], [0.1, 0.9])])
def test_stored_errors_of_the_median_of_a_wide_y_are_ranked_on_one_scale_only(stored, quantiles):
    metric, wide = "mase_of_median", pd.DataFrame({"a": Y, "b": 3 * noise(60, 1)})
    cvs = {size: LeaveFutureOut(40, max_train_size=size) for size in (None, 60, 30)}
    results = {size: run(wide, metric, cv, quantiles=quantiles) for size, cv in cvs.items()}
    for size in stored:  # format 3 has a scale for each origin and column, in _scales
        state = vars(results[size])
        state |= {"_scales": {metric: state["_per_value"][metric]}, "_per_value": {}}
    with pytest.raises(ValueError, match="None and 30 are on different scales"):
        compare(results, metric=metric)
    assert len(compare({size: results[size] for size in (None, 60)}, metric=metric)) == 2


def test_a_mean_that_a_few_draws_decide():
    rng = np.random.default_rng(2)
    y = rng.poisson(2, 40) * rng.poisson(3, 40)
    inner = BayesianAR(1, degree=1, seasonality=12)
    model = TransformedTargetRegressor(inner, func=np.log1p, inverse_func=np.expm1)

    def totals(metrics, **options):
        cv = LeaveFutureOut(18, step=3)
        return cross_validate_lfo(model, None, y, cv=cv, metrics=metrics, **options).totals

    with warnings.catch_warnings(record=True, action="always") as caught:
        psis = totals(["mase", "mase_of_median", "crps"], random_state=0)
        assert "extreme draws decide mase" in str([str(one.message) for one in caught])
        caught.clear()
        exact = totals(["mase_of_median", "crps"], random_state=1, method="exact")
        assert not caught
    for name in ("mase_of_median", "crps"):
        assert psis[name] == pytest.approx(exact[name], rel=0.2)


def test_the_energy_of_one_value_is_its_crps():
    totals = run(metrics=["energy", "crps", "wis"], cv=LeaveFutureOut(40)).totals
    assert totals["energy"] == totals["crps"] == pytest.approx(totals["wis"], rel=0.2)
