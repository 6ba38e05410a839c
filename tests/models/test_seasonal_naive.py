"""SeasonalNaive against the marginal likelihood of its model, written as one Gaussian."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from oracles import noise
from scipy import stats
from scipy.special import gammaln
from sklearn.compose import TransformedTargetRegressor
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.utils.estimator_checks import parametrize_with_checks

from sklfo import LeaveFutureOut, LFOSearchCV, LFOWarning, cross_validate_lfo, forecast
from sklfo._sweep.metric_choice import BUILT_IN
from sklfo.models import SeasonalNaive
from sklfo.testing import check_estimator

N, FIRST = 48, 24
Y = 5 + noise(N).cumsum() / 2 + np.resize([3, -1, 0, -2], N) + np.arange(N) / 5
MONTHS = pd.date_range("2020-01-01", periods=N, freq="MS")
HOLED = np.where(np.isin(np.arange(N), [6, 7, 13, 22, 26, 30, 31, 34]), np.nan, Y)


def evidence(y, period, drift):
    """log p(y), up to a constant, under flat priors on each season's start, delta and log sigma."""
    t = np.flatnonzero(~np.isnan(y))
    seasons, cycles = t % period, t // period
    covariance = (seasons[:, None] == seasons) * (1 + np.minimum(cycles[:, None], cycles))
    design = np.column_stack([np.eye(period)[seasons], *[cycles] * drift])
    precision, degrees = np.linalg.inv(covariance), len(t) - design.shape[1]
    information = design.T @ precision @ design
    residuals = y[t] - design @ np.linalg.solve(information, design.T @ precision @ y[t])
    determinants = np.linalg.slogdet(covariance)[1] + np.linalg.slogdet(information)[1]
    squares = residuals @ precision @ residuals
    return gammaln(degrees / 2) - degrees / 2 * np.log(np.pi * squares) - determinants / 2


def exact_scores(y, period, drift, horizon=1, gap=0):
    scores = []
    for origin in range(FIRST, len(y) - horizon - gap + 1):
        seen = y[: origin + gap + horizon].copy()
        seen[origin : origin + gap] = np.nan
        score = evidence(seen, period, drift) - evidence(y[:origin], period, drift)
        scores.append(np.nan if np.isnan(seen[origin:]).all() else score)
    return np.array(scores)


@pytest.mark.parametrize("y", [Y, HOLED], ids=["whole", "holed"])
@pytest.mark.parametrize(("period", "drift"), [(1, False), (1, True), (4, False), (4, True)])
@pytest.mark.parametrize(("horizon", "gap"), [(1, 0), (6, 0), (3, 2)])
def test_every_score_is_the_closed_form_from_one_fit(y, period, drift, horizon, gap):
    cv = LeaveFutureOut(FIRST, horizon=horizon, gap=gap)
    result = cross_validate_lfo(SeasonalNaive(period, drift), None, y, cv=cv)
    assert_allclose(result.pointwise["elpd"], exact_scores(y, period, drift, horizon, gap), 1e-9)
    assert result.n_fits == 1 and result.mcse < 1e-9 and result.reliable and not result.notes


@pytest.mark.parametrize("method", ["exact", "backward", "combined"])
def test_every_method_and_every_metric(method):
    options = {"cv": LeaveFutureOut(FIRST, horizon=5), "metrics": BUILT_IN, "random_state": 0}
    model = SeasonalNaive(4, n_draws=1000)
    result = cross_validate_lfo(model, None, Y, method=method, seasonal_period=4, **options)
    assert_allclose(result.pointwise["elpd"], exact_scores(Y, 4, False, 5), 1e-9)
    table = result.forecasts
    assert_allclose(table["mean"], Y[table["time"] - 4 * np.ceil(table["lead"] / 4).astype(int)])
    assert set(result.totals) == set(BUILT_IN) and np.isfinite([*result.totals.values()]).all()


def test_paths_have_the_joint_distribution_of_the_closed_form():
    n_draws, changes = 40_000, Y[4:] - Y[:-4]
    model = SeasonalNaive(4, drift=True, n_draws=n_draws)
    table, draws = forecast(model, None, Y, horizon=9, return_draws=True, random_state=0)
    seasons, cycles = np.arange(9) % 4, np.arange(9) // 4 + 1
    assert_allclose(table["mean"], Y[-4:][seasons] + cycles * changes.mean())
    shape = (seasons[:, None] == seasons) * np.minimum(cycles[:, None], cycles)
    shape = changes.var(ddof=1) * (shape + np.outer(cycles, cycles) / len(changes))
    for weights in [np.eye(9)[0], np.eye(9)[8], np.ones(9)]:  # two values, and the total
        exact = stats.t(
            len(changes) - 1, weights @ table["mean"], (weights @ shape @ weights) ** 0.5
        )
        assert stats.kstest(draws[: n_draws // 2] @ weights, exact.cdf).pvalue > 1e-3
    fitted = model.fit(np.arange(N)[:, None], Y)
    mean, sd = fitted.predict(np.arange(N, N + 9)[:, None], return_std=True)
    assert_allclose(mean, table["mean"])
    assert_allclose(sd**2, np.diag(shape) * (len(changes) - 1) / (len(changes) - 3))
    assert_allclose(
        SeasonalNaive(4).fit(MONTHS.to_frame(), Y).predict(MONTHS.to_frame())[4:], Y[:-4]
    )


@pytest.mark.parametrize("where", ["index", "column", "groups", "numbers"])
def test_absent_dates_count_as_missing_values(where):
    kept = ~np.isnan(HOLED)
    X, y, groups = {
        "index": (None, pd.Series(HOLED, MONTHS)[kept], None),
        "column": (pd.DataFrame({"word": "a", "month": MONTHS[kept]}), Y[kept], None),
        "groups": (noise(kept.sum())[:, None], Y[kept], MONTHS[kept]),
        "numbers": (1950 + np.flatnonzero(kept)[:, None], Y[kept], None),
    }[where]
    cv = LeaveFutureOut(int(kept[:FIRST].sum()))
    result = cross_validate_lfo(SeasonalNaive(4, True), X, y, groups=groups, cv=cv)
    assert_allclose(result.pointwise["elpd"], exact_scores(HOLED, 4, True)[kept[FIRST:]], 1e-9)


def test_a_week_of_working_days_is_five_steps_or_seven_days():
    y = pd.Series(Y, pd.bdate_range("2024-01-01", periods=N))
    for period in (5, 7):
        result = cross_validate_lfo(SeasonalNaive(period), None, y, cv=LeaveFutureOut(FIRST))
        assert_allclose(result.pointwise["elpd"], exact_scores(Y, 5, False), 1e-9)


def test_a_panel_is_the_sum_of_its_series_however_it_is_given():
    wide = pd.DataFrame({"small": HOLED, "big": 1e4 * Y[::-1]}, MONTHS.rename("month"))
    table = (
        wide.melt(ignore_index=False, var_name="store").reset_index().sample(frac=1, random_state=0)
    )
    exact = np.nansum([exact_scores(wide[name].to_numpy(), 4, True, 3) for name in wide])
    model, cv = SeasonalNaive(4, True), LeaveFutureOut(FIRST, horizon=3)
    named = {"groups": "month", "series": "store", "cv": cv}
    beside = {"groups": table["month"], "series": table["store"], "cv": cv, "pooled": True}
    piped = make_pipeline(FunctionTransformer(), SeasonalNaive(4, True, series_col="store"))
    for result in [
        cross_validate_lfo(model, None, wide, cv=cv),
        cross_validate_lfo(model, table, "value", **named),
        cross_validate_lfo(model, table, "value", pooled=True, **named),
        cross_validate_lfo(model, None, table["value"], **beside),
        cross_validate_lfo(piped, table, "value", pooled=True, **named),
    ]:
        assert result.elpd == pytest.approx(exact)
    with pytest.raises(ValueError, match="has several.*series= and pooled=True"):
        cross_validate_lfo(model, table, "value", groups="month", cv=cv)


def test_a_series_that_starts_late_gets_wide_forecasts_and_a_note():
    wide = pd.DataFrame({"old": Y, "new": np.where(np.arange(N) < 30, np.nan, Y[::-1])})
    table = wide.melt(ignore_index=False).dropna().reset_index()
    options = {"groups": "index", "series": "variable", "pooled": True, "cv": LeaveFutureOut(FIRST)}
    result = cross_validate_lfo(SeasonalNaive(4), table, "value", metrics="elpd_row", **options)
    new = result.forecasts.query("series == 'new'")["elpd_row"].to_numpy()
    assert new[0] == pytest.approx(stats.t.logpdf(Y[-31], 4, Y[:30].mean(), Y[:30].std(ddof=1)))
    late = Y[::-1][30:]
    assert new[7:].sum() == pytest.approx(evidence(late, 4, False) - evidence(late[:7], 4, False))
    assert any("wide forecast" in note for note in result.notes)


def test_later_values_change_no_earlier_forecast():
    options = {"cv": LeaveFutureOut(5, horizon=2), "metrics": "crps", "random_state": 0}
    changed = np.append(HOLED[:30], 100 * Y[30:])
    one, other = (
        cross_validate_lfo(SeasonalNaive(4, True), None, y, **options).forecasts.query("time < 30")
        for y in (HOLED, changed)
    )
    pd.testing.assert_frame_equal(one, other)


def test_a_level_that_dwarfs_the_noise_changes_nothing():
    steep = Y + 1e9 + 1e5 * np.arange(N)
    result = cross_validate_lfo(SeasonalNaive(4, True), None, steep, cv=LeaveFutureOut(FIRST))
    assert_allclose(result.pointwise["elpd"], exact_scores(Y, 4, True), atol=1e-5)


def test_in_scikit_learn_and_under_a_log():
    X, cv = MONTHS.to_frame(name="month"), LeaveFutureOut(FIRST, block_size=6)
    scores = cross_val_score(SeasonalNaive(4), X, Y, cv=cv, scoring=cv.make_scorer())
    assert scores.sum() == pytest.approx(exact_scores(Y, 4, False).sum())
    search = LFOSearchCV(SeasonalNaive(), {"period": [1, 3, 4]}).fit(X[:40], Y[:40])
    assert_allclose(search.predict(X[40:44]), Y[36:40])
    logged = TransformedTargetRegressor(SeasonalNaive(4), func=np.log, inverse_func=np.exp)
    result = cross_validate_lfo(logged, None, pd.Series(np.exp(HOLED), MONTHS), cv=cv)
    assert_allclose(result.pointwise["elpd"], exact_scores(HOLED, 4, False) - HOLED[FIRST:], 1e-6)
    check_estimator(SeasonalNaive(2), np.arange(N)[:, None], Y)


def test_what_it_cannot_score():
    with pytest.raises(ValueError, match="all equal.*min_train_size"):
        cross_validate_lfo(SeasonalNaive(), None, np.append(np.zeros(21), Y))
    with pytest.raises(ValueError, match="period must be an integer"):
        cross_validate_lfo(SeasonalNaive(0.5), None, Y)
    blind = make_pipeline(FunctionTransformer(lambda X: np.zeros((len(X), 1))), SeasonalNaive())
    with pytest.raises(ValueError, match="has several.*series_col in a pipeline"):
        cross_validate_lfo(
            blind, None, Y, groups=np.arange(N) // 2, series=[0, 1] * 24, pooled=True
        )
    with pytest.warns(LFOWarning, match="without the dates"):
        cross_validate_lfo(blind, None, pd.Series(HOLED, MONTHS).dropna())
    uneven = pd.Timestamp("2020") + pd.to_timedelta(np.exp(noise(N)).cumsum(), "D")
    with pytest.warns(LFOWarning, match="period=4 counts rows"):
        cross_validate_lfo(SeasonalNaive(4), None, pd.Series(Y, uneven))


IN_ORDER = ["check_methods_sample_order_invariance", "check_methods_subset_invariance"]


@parametrize_with_checks(
    [SeasonalNaive(2, drift=True)],
    expected_failed_checks=lambda _: dict.fromkeys(IN_ORDER, "rows without times follow in order"),
)
def test_scikit_learn_checks(estimator, check):
    check(estimator)
