"""Tables as they load: dates in any clear spelling, and a word wherever rows may mislead."""

import warnings

import numpy as np
import pandas as pd
import pytest
from estimators import NeverFitted, NormalMean
from oracles import column, noise
from sklearn.base import clone
from sklearn.compose import ColumnTransformer, make_column_transformer
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder, StandardScaler

from sklfo import LeaveFutureOut, LFOWarning, cross_validate_lfo
from sklfo._input.labels import as_times
from sklfo.adapters import BayesianRidgeEstimator
from sklfo.models import BayesianAR, BayesianGP, BayesianTrend, ConjugateRegression

N = 40
Y = noise(N)
DAYS = pd.date_range("2020-12-01", periods=N)
MONTHS = pd.date_range("2015-01", periods=N, freq="MS")
QUARTERS = pd.date_range("1970-01", periods=N, freq="QS")
WEEKS = pd.date_range("2020-06-01", periods=N, freq="W-MON")
HOURS = pd.date_range("2021-01-12 20:00", periods=N, freq="h")
AR = BayesianAR(n_draws=1000, random_state=0)
LINE = ConjugateRegression(random_state=0)


class Unfitted(BayesianAR):
    def fit(self, X, y):
        raise SystemExit("fit was called")


def elpd(model, X, y=Y, **options):
    return cross_validate_lfo(model, X, y, **options).elpd


def doubted(match, model, X, y=Y, **options):
    with pytest.warns(LFOWarning, match=match):
        result = cross_validate_lfo(model, X, y, **options)
    assert not result.reliable


@pytest.mark.parametrize(
    ("dates", "form"),
    [
        *((DAYS, form) for form in ["%Y/%m/%d", "%Y.%m.%d", "%d %b %Y", "%d-%b-%Y", "%B %d, %Y"]),
        *((DAYS, form) for form in ["%a, %d %b %Y", "%d/%m/%Y", "%m/%d/%Y", " %d.%m.%Y "]),
        *((MONTHS, form) for form in ["%b %Y", "%Y %B", "%m/%Y", "%Y/%m", "%YM%m"]),
        (WEEKS, "%G-W%V"),
        (HOURS, "%d/%m/%Y %H:%M"),
        (HOURS, "%m/%d/%Y %I:%M:%S %p"),
        *((QUARTERS.to_period("Q"), form) for form in ["%Y Q%q", "Q%q %Y", "%Yq%q"]),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_spellings(dates, form):
    assert (as_times(dates.strftime(form), "dates") == dates).all()


@pytest.mark.parametrize("form", ["%d/%m/%Y", "%m/%d/%Y", "%d %b %Y"])
def test_the_whole_series_settles_the_order_of_day_and_month(form):
    cv, text = LeaveFutureOut(8, step=8), DAYS.strftime(form)  # the first window cannot tell
    expected = cross_validate_lfo(LINE, pd.DataFrame({"day": DAYS}), Y, cv=cv, method="exact")
    passed_on = make_pipeline(FunctionTransformer(), LINE)
    for model, X, y in [
        (LINE, pd.DataFrame({"day": text}), Y),
        (LINE, text.to_numpy(object), Y),
        (LINE, None, pd.Series(Y, text)),
        (passed_on, pd.DataFrame({"day": text}), Y),
    ]:
        found = cross_validate_lfo(model, X, y, cv=cv, method="exact")
        assert found.elpd == pytest.approx(expected.elpd)
        assert found.pointwise["time"].tolist() == expected.pointwise["time"].tolist()


@pytest.mark.parametrize("block_size", [1, 3])
@pytest.mark.parametrize("indexed", [False, True])
def test_a_scorer_reads_test_dates_as_the_training_dates_showed(block_size, indexed):
    cv = LeaveFutureOut(34, block_size=block_size)  # the test rows are 04/01/2021 and so on

    def total(days):
        X = pd.DataFrame(index=days) if indexed else pd.DataFrame({"day": days})
        y = pd.Series(Y, X.index)
        return cross_val_score(AR, X, y, cv=cv, scoring=cv.make_scorer(), error_score="raise").sum()

    assert total(DAYS.strftime("%d/%m/%Y")) == pytest.approx(total(DAYS))


def test_a_pipeline_that_reads_its_own_text_dates_still_gets_text():
    day = FunctionTransformer(lambda X: X["day"].str[:2].astype(float).to_frame())
    X = pd.DataFrame({"day": DAYS.strftime("%d/%m/%Y")})
    assert elpd(make_pipeline(day, LINE), X) == pytest.approx(elpd(LINE, DAYS.day.to_numpy()))


@pytest.mark.parametrize(
    ("texts", "message"),
    [
        (["01/02/2024", "01/03/2024"], "ambiguous"),
        (["31/01/24", "01/02/24"], "ambiguous"),
        (["13/01/2024", "01/14/2024"], "'01/14/2024' at row 1"),
        (["31 Jan 2021", "Total"], "'Total' at row 1"),
        (["2021-01-31", "Total"], "'Total' at row 1"),
        (["Jan 2021", " "], "no time at row 1"),
    ],
)
def test_unclear_dates_are_refused(texts, message):
    with pytest.raises(ValueError, match=message):
        as_times(texts, "dates")


CODES = {
    "yyyymm": MONTHS.year * 100 + MONTHS.month,
    "yyyy.mm": MONTHS.year + MONTHS.month / 100,
    "yyyyq": QUARTERS.year * 10 + QUARTERS.quarter,
    "yyyy.q": QUARTERS.year + QUARTERS.quarter / 10,
    "yyyymmdd": DAYS.strftime("%Y%m%d").astype(int),
    "yyyyddd": DAYS.strftime("%Y%j").astype(int),
    "yyyyww": WEEKS.strftime("%G%V").astype(int),
    "yyyymmddhh": HOURS.strftime("%Y%m%d%H").astype(int),
    "yyyymmddhhmm": HOURS.strftime("%Y%m%d%H%M").astype(int),
}


@pytest.mark.parametrize("coding", CODES)
def test_coded_dates_are_named_and_the_advice_mends_them(coding):
    X = pd.DataFrame({"when": CODES[coding]})
    with pytest.warns(LFOWarning):
        result = cross_validate_lfo(BayesianTrend(n_draws=1000, random_state=0), X, Y)
    assert not result.reliable
    advice = next(text for text in result.warnings if "replace it by " in text)
    assert "'when'" in advice and f"({coding})" in advice
    X["when"] = eval(advice.partition("replace it by ")[2], {"pd": pd, "c": X["when"]})
    assert elpd(AR, X) == pytest.approx(elpd(AR, column(N)))


@pytest.mark.parametrize(
    "clock", [19000 + np.arange(N), 1949 + np.arange(N) / 12, (1950 + np.arange(N)) * 10_000 + 101]
)
def test_counts_and_decimal_years_are_no_codes(clock):
    assert elpd(AR, clock) == pytest.approx(elpd(AR, column(N)))


@pytest.mark.parametrize(
    "model",
    [BayesianTrend(0), BayesianAR(0), BayesianAR(1), BayesianGP(3, domain=(-9, 9))],
    ids=str,
)
@pytest.mark.parametrize("x", [noise(N, 1), 1.0 * (np.arange(N) > 30)], ids=["noise", "dummy"])
def test_a_regressor_taken_as_the_clock(model, x):
    model = clone(model).set_params(n_draws=1000, random_state=0)
    doubted("'x' of X is taken as the clock", model, pd.DataFrame({"x": x}))
    X = pd.DataFrame({"x": x, "t": np.linspace(-9, 9, N)})
    assert cross_validate_lfo(model.set_params(time_col="t"), X, Y).reliable


def test_a_time_index_that_a_pipeline_dropped():
    X = pd.DataFrame({"prices": np.cumsum(np.exp(noise(N, 1)))}, MONTHS)
    pipeline = make_pipeline(StandardScaler(), BayesianTrend(n_draws=1000, random_state=0))
    doubted("time labels, which did not reach the model", pipeline, X)
    cv = LeaveFutureOut(block_size=None)
    with pytest.warns(LFOWarning, match="did not reach the model"):
        cross_val_score(pipeline, X, Y, cv=cv, scoring=cv.make_scorer())
    assert cross_validate_lfo(pipeline, X.assign(prices=range(N)), Y).reliable
    pipeline.set_output(transform="pandas")
    assert elpd(pipeline, X) == pytest.approx(elpd(pipeline[-1], X), abs=1e-6)


@pytest.mark.parametrize(
    "index",
    [
        1950 + np.arange(N),
        (1950 + np.arange(N)).astype(str),
        CODES["yyyymm"],
        MONTHS.strftime("%b-%y"),
    ],
    ids=["years", "text", "codes", "short years"],
)
def test_an_index_of_times_that_runs_backwards(index):
    model, y = NormalMean(random_state=0), pd.Series(Y, index)
    doubted(f"{index[-2]} at row 1", model, None, y.iloc[::-1])
    with pytest.warns(LFOWarning, match="at row 1"):
        next(LeaveFutureOut().split(noise((N, 1), 1), y.iloc[::-1]))
    assert elpd(model, None, y) == elpd(model, None, y.reset_index(drop=True))


@pytest.mark.parametrize("name", ["y", "series", "groups"])
def test_the_same_labels_in_another_order(name):
    table = pd.DataFrame({"t": range(N), "y": Y, "series": "a", "groups": range(N)})
    arguments = {key: table[key] for key in ("y", "series", "groups")}
    arguments[name] = table[name].set_axis(np.roll(table.index, 1))
    doubted(f"row 0 is 0 in X and 39 in {name}", LINE, table[["t"]], **arguments)
    arguments[name] = arguments[name].to_numpy()
    assert cross_validate_lfo(LINE, table[["t"]], **arguments).reliable


def test_what_is_left_of_row_numbers_is_not_taken_for_years():
    uneven = np.cumsum(np.random.default_rng(0).integers(2, 9, N))
    for labels in (1500 + uneven, np.random.default_rng(0).permutation(1500 + uneven)):
        X = pd.DataFrame({"t": uneven**1.5}, labels)
        assert elpd(AR, X, pd.Series(Y, labels)) == elpd(AR, X.to_numpy())
    assert elpd(AR, None, pd.Series(Y, 1500 + uneven)) == elpd(AR, None)
    names = np.repeat(["a", "b"], [1500, N])
    y = pd.Series(np.r_[noise(1500), Y]).drop([1510, 1511, 1525])
    found = [
        cross_validate_lfo(AR, None, one, series=names[y.index], cv=LeaveFutureOut(step=2000))
        for one in (y, y.to_numpy())
    ]
    assert found[0].elpd == found[1].elpd


def test_a_clock_that_is_finer_than_the_groups():
    weeks = DAYS.to_period("W")
    model = BayesianTrend(n_draws=1000, random_state=0)
    assert cross_validate_lfo(model, column(N), Y, groups=weeks, cv=LeaveFutureOut(4)).reliable


def test_coded_dates_as_a_regressor():
    doubted("'when'.*yyyymm", LINE, pd.DataFrame({"x": noise(N, 1), "when": CODES["yyyymm"]}))


def test_a_year_index_is_the_clock():
    years = 1871 + np.arange(N)
    y, gp = pd.Series(Y, years), BayesianGP(4, domain=(1871, 1910), n_draws=1000, random_state=0)
    result = cross_validate_lfo(gp, None, y)
    assert result.elpd == pytest.approx(elpd(gp, years))
    assert result.pointwise["time"].tolist() == years[20:].tolist()
    assert elpd(gp.set_params(domain=(0, 39)), None, y) == pytest.approx(result.elpd)
    kept = np.r_[:25, 28:N]
    assert elpd(AR, None, y.iloc[kept]) == pytest.approx(elpd(AR, years[kept], Y[kept]))


@pytest.mark.parametrize(
    "model",
    [
        Unfitted(),
        make_pipeline(StandardScaler(), Unfitted()),
        BayesianRidgeEstimator(calibration_size=20),
    ],
    ids=["model", "pipeline", "ridge"],
)
@pytest.mark.parametrize("value", [np.nan, "n/a"])
def test_a_bad_regressor_is_refused_before_any_fit(model, value):
    X = pd.DataFrame({"t": range(N), "price": [*noise(35, 1), value, 1, 2, 3, 4]})
    with pytest.raises(ValueError, match=r"'price'.*row 35"):
        cross_validate_lfo(model, X, Y)


def test_nan_and_text_reach_those_who_can_take_them():
    X = pd.DataFrame({"t": range(N), "price": np.r_[noise(N - 1, 1), np.nan]})
    assert np.isfinite(elpd(NormalMean(), X.assign(town="Ulm")))
    assert np.isfinite(elpd(LINE, X, np.r_[Y[:-1], np.nan]))
    lagged = X.assign(price=X["price"].shift(1))  # no window reaches back to its NaN
    assert np.isfinite(elpd(LINE, lagged, cv=LeaveFutureOut(30, max_train_size=25)))
    with pytest.raises(SystemExit):
        cross_validate_lfo(NeverFitted(), X, Y)


def test_a_categorical_of_integers():
    X = pd.DataFrame({"t": range(N), "day": pd.Categorical(np.arange(N) % 4)})
    for model in (LINE, make_pipeline(StandardScaler(), LINE)):
        doubted("'day' of X is categorical", model, X)
    encoder = make_column_transformer((OneHotEncoder(), ["day"]), remainder="passthrough")
    assert elpd(make_pipeline(encoder, LINE), X) == pytest.approx(
        elpd(LINE, pd.get_dummies(X)), abs=1
    )
    assert cross_validate_lfo(LINE, X.astype(float), Y).reliable


def test_a_date_column_beside_dummies():
    X = pd.DataFrame({"when": MONTHS, "quarter": MONTHS.quarter.astype(str)})
    encoder = ColumnTransformer([("q", OneHotEncoder(), ["quarter"])], remainder="passthrough")
    pipeline = make_pipeline(encoder, LINE)
    with pytest.raises(ValueError, match="'when' of X holds dates.*set_output.*sparse_output"):
        cross_validate_lfo(pipeline, X, Y)
    pipeline.set_params(columntransformer__q__sparse_output=False).set_output(transform="pandas")
    assert elpd(pipeline, X) == pytest.approx(elpd(LINE, pd.get_dummies(X)))


def test_a_repeated_hour():
    hours = pd.date_range("2021-10-30", periods=N, freq="h", tz="Europe/Berlin")
    y = pd.Series(Y, hours.tz_localize(None))
    with pytest.raises(ValueError, match="repeats 2021-10-31 02:00.*tz_localize") as caught:
        cross_validate_lfo(Unfitted(), None, y)
    assert "KFold" not in str(caught.value)
    with warnings.catch_warnings(action="error"):
        mended = elpd(AR, None, y.tz_localize("Europe/Berlin", ambiguous="infer"))
    assert mended == pytest.approx(elpd(AR, column(N)))
