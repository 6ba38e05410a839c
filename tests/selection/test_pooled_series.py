"""Series that one model fits together: named rows of a long table, or the columns of y."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from panels import BY_STORE, DAYS, LONG, SCALES, WIDE, Fixed
from scipy import stats
from sklearn.compose import make_column_transformer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

from sklfo import LeaveFutureOut, LFOSearchCV, compare, cross_validate_lfo, cross_validate_loo
from sklfo.models import BayesianTrend, ConjugateRegression, SeasonalNaive

CV = LeaveFutureOut("2024-01-31", horizon=2)
METRICS = ["mase", "rmsse", "crps", "coverage", "pit"]
SHUFFLED = LONG.sample(frac=1, random_state=0)


def run(model=None, table=LONG, *, pooled=True, **options):
    options = {"cv": CV, "metrics": METRICS, "random_state": 0} | BY_STORE | options
    return cross_validate_lfo(
        model or Fixed(n_draws=1000), table, "sales", pooled=pooled, **options
    )


def run_wide(model=None, y=WIDE, **options):
    options = {"cv": CV, "metrics": METRICS, "random_state": 0} | options
    return cross_validate_lfo(model or Fixed(n_draws=1000), None, y, **options)


@pytest.mark.parametrize("layout", ["long", "shuffled", "absent rows", "wide"])
def test_each_value_has_its_series_and_that_series_own_scale(layout):
    wide = WIDE.mask(np.random.default_rng(0).random(WIDE.shape) < 0.15 * (layout != "long"))
    table = LONG.assign(sales=wide.to_numpy().T.ravel())
    table = {"shuffled": table.loc[SHUFFLED.index], "absent rows": table.dropna()}.get(
        layout, table
    )
    result = (
        run_wide(y=wide, seasonal_period=7)
        if layout == "wide"
        else run(None, table, seasonal_period=7)
    )
    for value in result.forecasts.itertuples():
        assert value.observed == wide.loc[value.time, value.series]
        naive = wide[value.series].iloc[: value.origin].diff(7)
        assert value.mase == pytest.approx(abs(value.mean - value.observed) / naive.abs().mean())
        assert value.rmsse**2 == pytest.approx(
            (value.mean - value.observed) ** 2 / (naive**2).mean()
        )
    by_lead = result.forecasts.groupby("lead")[METRICS].mean()
    pd.testing.assert_frame_equal(result.by_lead, by_lead)
    assert set(result.scores_by("series").index) == set(SCALES) and "3, pooled" in str(result)
    assert result.by_series is None and result.n_fits == 1


def test_naming_the_series_does_not_change_the_model():
    encoder = make_column_transformer((OneHotEncoder(drop="first"), ["store"]), sparse_threshold=0)
    numbered = LONG.assign(store=pd.factorize(LONG["store"])[0])
    for model, table in [
        (make_pipeline(encoder, ConjugateRegression()), LONG),
        (BayesianTrend(), numbered),
    ]:
        named = run(model, table, metrics=())
        assert named.elpd == run(model, table, series=None, metrics=()).elpd
    assert any("reads 'store' as a regressor" in note for note in named.notes)
    in_text = run(BayesianTrend(), metrics=())
    assert (
        in_text.elpd
        == run(BayesianTrend(), LONG.drop(columns="store"), series=None, metrics=()).elpd
    )
    assert any("was not given 'store'" in note for note in in_text.notes)


def test_other_ways_to_give_the_labels():
    expected = run(SeasonalNaive(), metrics="mase")
    two = LONG.assign(country="x")
    for result in [
        run(SeasonalNaive(), groups=None, metrics="mase"),
        run(SeasonalNaive(), LONG.set_index(["store", "day"]), groups=None, metrics="mase"),
        run(SeasonalNaive(), LONG.astype({"store": "category"}), metrics="mase"),
        run(SeasonalNaive(), two, series=["country", "store"], metrics="mase"),
    ]:
        assert result.totals == pytest.approx(expected.totals)
    stored = pickle.loads(pickle.dumps(result))
    assert len(compare({"a": result, "b": stored}, metric="mase", series=("x", "west"))) == 2
    with pytest.raises(ValueError, match="needs each row's time.*groups="):
        run(table=LONG.drop(columns="day"), groups=None)


def test_a_series_without_a_scale_is_named_before_any_fit():
    late = LONG[(LONG["store"] != "west") | (LONG["day"] >= "2024-02-02")]
    with pytest.raises(ValueError, match="no scale in series 'west'.*Raise min_train_size"):
        run(table=late)
    assert run(table=late, cv=LeaveFutureOut("2024-02-04")).totals["mase"] > 0
    with pytest.raises(ValueError, match="in series 'north' needs one row.*Drop or merge"):
        run(table=pd.concat([LONG, LONG[:1]]))


@pytest.mark.parametrize("metric", ["elpd", "mase", "rmsse", "absolute_error"])
def test_one_panel_in_any_order_and_layout_compares_as_equal(metric):
    model, options = SeasonalNaive(n_draws=1000), {"metrics": ["mase", "rmsse", "absolute_error"]}
    results = {
        "long": run(model, **options),
        "shuffled": run(model, SHUFFLED, **options),
        "wide": run_wide(model, WIDE.iloc[:, ::-1], **options),
        "each": run(model, SHUFFLED, pooled=False, **options),
    }
    assert_allclose(compare(results, metric=metric)[[f"{metric}_diff", "se_diff"]], 0, atol=1e-9)


def test_other_data_or_origins_are_still_refused():
    pooled, other = run(), LONG.assign(sales=LONG["sales"].to_numpy()[::-1])
    for result, difference in [
        (run(table=other), "data"),
        (run(table=other, pooled=False), "data"),
        (run(pooled=False, cv=LeaveFutureOut(29, horizon=2)), "origins"),
        (run(pooled=False, cv=LeaveFutureOut(30, horizon=1, gap=1)), "origins"),
        (run(table=LONG[:80], pooled=False), "series.*'west'"),
    ]:
        with pytest.raises(ValueError, match=f"scored on different {difference}"):
            compare({"pooled": pooled, "other": result})


def test_a_series_with_absent_rows_lines_up_once_they_are_there_as_nan():
    def difference(table, horizon):
        options = {"cv": LeaveFutureOut("2024-01-31", horizon=horizon), "metrics": ()}
        results = {p: run(SeasonalNaive(), table, pooled=p, **options) for p in (True, False)}
        return compare(results)["elpd_diff"].abs().max()

    holed = LONG.assign(sales=LONG["sales"].mask(LONG.index.isin([5, 33, 75])))
    assert difference(holed.dropna(), 1) < 1e-9
    with pytest.raises(ValueError, match="in series 'north'.*a row for each time, with NaN"):
        difference(holed.dropna(), 3)
    assert difference(holed, 3) < 1e-9


def test_compare_by_series():
    options = {"cv": LeaveFutureOut(20), "metrics": ["elpd_row", "crps"]}
    results = {sd: run(Fixed(sd=sd), pooled=sd != 3, **options) for sd in SCALES.values()}
    table = compare(results, by_series=True)
    for name, scale in SCALES.items():
        alone = compare(results, series=name)
        assert alone.index[0] == scale
        exact = [stats.norm.logpdf(WIDE[name][20:], 0, sd).sum() for sd in alone.index]
        assert_allclose(alone["elpd"], exact)
        assert_allclose(table.loc[name].to_numpy(float), alone.to_numpy(float))
    crps = compare(results, series="west", metric="crps")["mean"]
    assert crps[1] == pytest.approx(results[1].scores_by("series")["crps"]["west"])
    assert "north" in repr(table) and "north" in table._repr_html_()
    with pytest.raises(ValueError, match="'north', 'south', 'west'.*got 'east'"):
        compare(results, series="east")
    with pytest.raises(ValueError, match="only from the metric 'elpd_row' at horizon 1"):
        compare({"a": run(metrics="elpd_row")}, series="west")
    with pytest.raises(ValueError, match="no scores for each.*'crps'"):
        compare({"a": run(metrics=())}, by_series=True)
    fewer = results | {"fewer": run(table=LONG[:80], pooled=False, **options)}
    with pytest.warns(UserWarning, match="1 series were left out"):
        assert len(compare(fewer, by_series=True, shared_series=True)) == 8


def test_a_search_and_leave_one_out():
    early = LONG["day"] < DAYS[30]
    search = LFOSearchCV(BayesianTrend(), {"degree": [0, 1]}, metric="mase", random_state=0)
    search.fit(LONG[early], "sales", pooled=True, **BY_STORE)
    assert search.predict(LONG[~early]).shape == (30,)
    later = run(search.best_estimator_, cv=LeaveFutureOut(30), metrics="mase")
    assert search.score(LONG[~early], "sales") == pytest.approx(-later.totals["mase"])
    loo = cross_validate_loo(BayesianTrend(), LONG, "sales", pooled=True, k_threshold=2, **BY_STORE)
    assert len(loo.pointwise) == 20
