"""Forecasts that were made elsewhere, scored beside ours."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from panels import BY_STORE, DAYS, LONG, WIDE, Fixed
from sklearn.linear_model import LinearRegression
from sklearn.metrics import mean_pinball_loss
from sklearn.model_selection import cross_val_score

from sklfo import LeaveFutureOut, compare, cross_validate_lfo, score_forecasts, stack
from sklfo.models import SeasonalNaive

POINT = ["absolute_error", "squared_error", "mase", "rmsse"]
METRICS = [*POINT, *(f"{n}_of_median" for n in POINT), "wis", "coverage", "interval_width"]
CV = LeaveFutureOut(30, horizon=3, step=2)
HOLED = WIDE["south"].mask(DAYS == "2024-02-02")
LAYOUTS = {
    "row numbers": (None, WIDE["south"].to_numpy(), {}),
    "dates": (None, HOLED, {}),
    "periods": (None, HOLED.to_period(), {}),
    "zoned": (None, HOLED.tz_localize("Asia/Tokyo"), {}),
    "words": (None, HOLED.to_numpy(), {"groups": [f"week {c}" for c in range(40)]}),
    "durations": (None, HOLED.dropna(), {"cv": LeaveFutureOut(30, horizon="3 days", gap=1)}),
    "wide": (None, WIDE, {}),
    "each series": (LONG, "sales", BY_STORE),
    "pooled": (LONG[::-1], "sales", BY_STORE | {"pooled": True}),
}


def ours(layout="dates", metrics=METRICS):
    X, y, options = LAYOUTS[layout]
    options = {"cv": CV, "metrics": metrics, "random_state": 0} | options
    return cross_validate_lfo(Fixed(1, 3, n_draws=1000), X, y, **options)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_our_own_table_gets_our_own_scores(layout):
    result = ours(layout)
    table = result.forecasts.drop(columns=[*METRICS, "lead", "row"]).sample(frac=1, random_state=0)
    scored = pickle.loads(pickle.dumps(score_forecasts(table, like=result)))
    assert_allclose(scored.pointwise[METRICS], result.pointwise[METRICS])
    assert_allclose(scored.by_lead[METRICS], result.by_lead[METRICS])
    for metric in METRICS:
        both = compare({"ours": result, "given": scored}, metric=metric)
        assert_allclose(both[[f"{metric}_diff", "se_diff"]], 0, atol=1e-9)
    assert scored.reliable and "given forecasts" in str(scored) and "ELPD" not in str(scored)
    # A run without metrics has no forecasts, but still knows its values.
    bare = score_forecasts(table, like=ours(layout, metrics=()))
    assert_allclose(
        bare.by_lead[["wis", "squared_error"]], result.by_lead[["wis", "squared_error"]]
    )
    assert "mase" not in bare.totals


def test_a_scikit_learn_regressor_under_our_splitter():
    X, y = WIDE[["north", "west"]].to_numpy(), WIDE["south"].to_numpy()
    table = pd.concat(
        pd.DataFrame({"origin": len(train), "row": test, "mean": fit.predict(X[test])})
        for train, test in CV.split(X)
        for fit in [LinearRegression().fit(X[train], y[train])]
    )
    result = score_forecasts(table, like=ours("row numbers"))
    theirs = cross_val_score(LinearRegression(), X, y, cv=CV, scoring="neg_mean_squared_error")
    assert_allclose(result.pointwise["squared_error"], -3 * theirs)
    assert list(result.totals) == POINT


def test_the_output_of_statsforecast():
    """The file is SeasonalNaive(7) and AutoETS from statsforecast 2.1.1, run on these series."""
    table = pd.read_csv(Path(__file__).parents[1] / "data/statsforecast_cross_validation.csv")
    options = {"cv": LeaveFutureOut(31, horizon=3, step=2), "seasonal_period": 7} | BY_STORE
    for pooled in (False, True):
        like = cross_validate_lfo(
            SeasonalNaive(7), LONG, "sales", metrics=METRICS, pooled=pooled, **options
        )
        naive = score_forecasts(table, like=like, model="SeasonalNaive")
        assert_allclose(naive.pointwise[POINT], like.pointwise[POINT], 1e-5)
    ets = score_forecasts(table, like=like, model="AutoETS")
    ends = {0.05: "lo-90", 0.25: "lo-50", 0.75: "hi-50", 0.95: "hi-90"}
    losses = [
        mean_pinball_loss(table["y"], table[f"AutoETS-{e}"], alpha=q) for q, e in ends.items()
    ]
    assert ets.forecasts["wis"].mean() == pytest.approx(2 * np.mean(losses), rel=1e-5)
    inside = table["y"].between(table["AutoETS-lo-90"], table["AutoETS-hi-90"])
    assert ets.totals["coverage"] == inside.sum() and ets.quantiles == tuple(ends)
    with pytest.raises(ValueError, match="differ in quantiles.*quantiles="):
        compare({"ours": like, "ETS": ets}, metric="wis")


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (
            lambda t: t.drop(index=4),
            "missing the forecasts for 1 value .origin 34, time 2024-02-04",
        ),
        (lambda t: t[t["origin"] > 30], "missing the forecasts for 2 values .origin 30"),
        (lambda t: t.assign(mean=t["mean"].mask(t.index == 0)), "time 2024-01-31.*NaN"),
        (lambda t: pd.concat([t, t[:1]]), "more than one forecast for.*time 2024-01-31"),
        (lambda t: t.assign(origin=t["origin"] + 1), "other origins.*31, 33, 35.*30, 32, 34"),
        (lambda t: t.assign(origin=DAYS[t["origin"]]), "other origins.*2024-01-31.*has 2024-01-30"),
        (lambda t: t.assign(time=t["time"] - pd.Timedelta("1D")), "does not make.*time 2024-01-30"),
        (lambda t: t.assign(time=t.index), "holds times such as.*groups="),
        (lambda t: t.assign(observed=np.exp(t["observed"])), "own y differs.*undo any transform"),
        (lambda t: t.assign(series=t.index % 2), "several series"),
        (lambda t: t.drop(columns="mean"), "no column 'mean'.*model="),
        (lambda t: t.drop(columns="origin"), "no column 'origin' or 'cutoff'"),
        (lambda t: t.assign(mean="n/a"), "'mean' of the table holds text"),
    ],
)
def test_faults_are_named(spoil, message):
    result = ours(metrics="mase")
    with pytest.raises(ValueError, match=message):
        score_forecasts(spoil(result.forecasts), like=result)


@pytest.mark.parametrize("layout", ["each series", "pooled"])
def test_faults_in_a_panel_name_the_series(layout):
    result = ours(layout, "mase")
    table = result.forecasts.drop(columns="row")
    for spoilt, message in [
        (table[table["series"] != "west"], "missing.*west"),
        (table.replace({"series": {"west": "West"}}), "'West', which like did not score"),
        (pd.concat([table, table[table["series"] == "west"]]), "west"),
        (table.drop(columns="series"), "needs the column 'series'"),
    ]:
        with pytest.raises(ValueError, match=message):
            score_forecasts(spoilt, like=result)


def test_cutoffs_in_text_and_forecasts_of_missing_values():
    result = ours(metrics="mase")
    rows = [(DAYS[o - 1], DAYS[o + lead]) for o in (30, 32, 34, 36) for lead in range(3)]
    table = pd.DataFrame(rows, columns=["cutoff", "time"]).astype(str).assign(mean=0)
    scored = score_forecasts(table.set_index(["cutoff", "time"]), like=result)
    assert scored.totals["absolute_error"] == pytest.approx(
        result.forecasts["observed"].abs().sum()
    )
    assert scored.notes == ["y is missing for 2 forecasts of the table."]


def test_it_has_no_density():
    result = ours(metrics="mase")
    results = {"ours": result, "given": score_forecasts(result.forecasts, like=result)}
    with pytest.raises(ValueError, match="no metric named 'elpd', only absolute_error.*metric="):
        compare(results)
    with pytest.raises(ValueError, match="'given' has no ELPD"):
        stack(results)
    with pytest.raises(ValueError, match="no ELPD"):
        results["given"].to_arviz()
