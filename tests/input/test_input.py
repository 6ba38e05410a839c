"""Data as people have it: the right number or a clear error."""

import io

import numpy as np
import pandas as pd
import pytest
from estimators import FullNormalMean, NeverFitted, NormalMean, mean_densities
from numpy.testing import assert_allclose
from oracles import ar_covariance, assert_within_mcse, column, conditional_density, noise
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import cross_val_score

from sklfo import LeaveFutureOut, LFOWarning, cross_validate_lfo
from sklfo.datasets import make_series
from sklfo.models import BayesianAR, BayesianGP, BayesianTrend, ConjugateRegression, Normal

N = 48
Y = np.round(10 * make_series(N, ar=[0.7], random_state=0)[1])
DATES = pd.date_range("2021-03-01", periods=N)
GAPPED = LeaveFutureOut(30, gap=2)


def scores(X, y=Y, **options):
    """Through the driver and the scorer, which must both read the clock to bridge the gap."""
    model = BayesianAR(n_draws=1000, random_state=0)
    result = cross_validate_lfo(model, X, y, cv=GAPPED, **options)
    if X is None:
        return result, None
    cv = LeaveFutureOut(30, gap=2, step=10)
    return result, cross_val_score(
        model, X, y, cv=cv, scoring=cv.make_scorer(), error_score="raise"
    )


@pytest.fixture(scope="module")
def plain():
    return scores(column(N))


def assert_same(found, plain):
    assert_allclose(found[0].pointwise["elpd"], plain[0].pointwise["elpd"], atol=1e-6)
    if found[1] is not None:
        assert_allclose(found[1], plain[1], atol=1e-6)


CLOCKS = {
    "daily": DATES,
    "monthly": pd.date_range("2000-01-31", periods=N, freq="ME"),
    "business": pd.bdate_range("2021-03-03", periods=N),
    "quarters": pd.period_range("1990Q1", periods=N, freq="Q"),
    "berlin hours": pd.date_range("2021-10-29 13:00", periods=N, freq="h", tz="Europe/Berlin"),
    "berlin days": pd.date_range("2021-02-25", periods=N, tz="Europe/Berlin"),
    "medieval": pd.DatetimeIndex(np.arange("0900", f"0{900 + N}", dtype="M8[Y]").astype("M8[s]")),
    "durations": pd.timedelta_range(0, periods=N, freq="15min"),
}


@pytest.mark.parametrize("clock", CLOCKS)
@pytest.mark.parametrize("place", ["index", "column", "y"])
def test_clocks(plain, clock, place):
    times = CLOCKS[clock]
    X = {"index": pd.DataFrame(index=times), "column": pd.DataFrame({"when": times}), "y": None}[
        place
    ]
    found = scores(X, pd.Series(Y, times) if place == "y" else Y)
    assert_same(found, plain)
    assert pd.Index(found[0].pointwise["time"]).equals(times[32:])
    assert found[0].pointwise["time"].dtype == times.dtype


@pytest.mark.parametrize(
    "X",
    [
        column(N).tolist(),
        column(N).astype(int),
        column(N).astype(np.uint8),
        pd.DataFrame({"t": pd.array(range(N), "Int64")}),
        pd.DataFrame({"ns": DATES.as_unit("ns").asi8}),
        pd.read_csv(io.StringIO(pd.DataFrame({"date": DATES}).to_csv(index=False))),
        pd.DataFrame({"date": CLOCKS["berlin hours"].astype(str)}),
        pd.DataFrame({"date": DATES.date}),
        DATES.to_numpy()[:, None],
    ],
    ids=[
        "list",
        "int",
        "unsigned",
        "nullable",
        "nanoseconds",
        "iso",
        "offsets",
        "dates",
        "datetime64",
    ],
)
def test_kinds_of_X(plain, X):
    assert_same(scores(X), plain)


@pytest.mark.filterwarnings("ignore:A column-vector y")
@pytest.mark.parametrize(
    "y",
    [
        Y.tolist(),
        Y[:, None],
        Y.astype(int),
        pd.Series(Y, dtype="Int64"),
        pd.DataFrame({"y": Y}),
        np.float32(Y),
    ],
    ids=["list", "column", "int", "nullable", "frame", "float32"],
)
def test_kinds_of_y(plain, y):
    assert_same(scores(column(N), y), plain)


def test_polars(plain):
    pl = pytest.importorskip("polars")
    frame = pl.DataFrame({"when": DATES.to_numpy(), "y": Y})
    assert_same(scores(frame.select("when"), frame["y"]), plain)
    cv, model = LeaveFutureOut(10, block_size=None), BayesianTrend(random_state=0)
    found = [
        cross_val_score(model, X, Y, cv=cv, scoring=cv.make_scorer())
        for X in (frame.select("when"), column(N))
    ]
    assert_allclose(*found)


@pytest.mark.parametrize("model", [BayesianTrend(), ConjugateRegression(), BayesianGP(5)], ids=str)
def test_dates_equal_day_numbers(model):
    days = np.cumsum(np.random.default_rng(0).integers(1, 9, N))
    dates, found = DATES[0] + pd.to_timedelta(days, "D"), []
    for X, times in [(days[:, None], days), (None, dates)]:
        if isinstance(model, BayesianGP):
            model.set_params(domain=(times[0], times[-1]))
        found.append(cross_validate_lfo(model, X, pd.Series(Y, times), random_state=0).elpd)
    assert found[0] == pytest.approx(found[1], abs=1e-5)


def test_ar_counts_rows_on_an_irregular_clock():
    time = np.cumsum(np.random.default_rng(0).uniform(0.5, 1.5, N))
    found = [cross_validate_lfo(BayesianAR(random_state=0), X, Y).elpd for X in (time, column(N))]
    assert found[0] == pytest.approx(found[1])
    with pytest.raises(ValueError, match="time_step"):
        cross_validate_lfo(BayesianAR(), np.r_[np.arange(30), 29.5 + np.arange(18)], Y)


HOLES = {
    "leading": [0, 1, 2],
    "scattered": [5, 20, 27, 29, 47],
    "runs": [*range(15, 23), *range(40, 48)],
}


@pytest.mark.parametrize("holes", HOLES)
@pytest.mark.parametrize("method", ["forward", "exact", "backward", "combined"])
@pytest.mark.parametrize("horizon", [1, 2])
def test_missing_values_keep_their_place(holes, method, horizon):
    y = noise(N) + np.linspace(0, 2, N)
    y[HOLES[holes]] = np.nan
    options = {
        "cv": LeaveFutureOut(10, horizon=horizon),
        "method": method,
        "k_threshold": 0.5,
        "metrics": "crps",
    }
    result = cross_validate_lfo(
        FullNormalMean(random_state=0), None, pd.Series(y, dtype="Float64"), **options
    )
    exact = mean_densities(y, 10, horizon)
    assert_within_mcse(result, exact)
    assert np.array_equal(result.pointwise["elpd"].isna(), np.isnan(exact))
    assert np.array_equal(result.pointwise["crps"].isna(), np.isnan(exact))
    assert result.n_unscored == np.isnan(exact).sum() and np.isfinite(result.se)


@pytest.mark.parametrize("holes", HOLES)
def test_ar_integrates_missing_values_out(holes):
    y = Y / 10
    y[HOLES[holes]] = np.nan
    model = BayesianAR(
        2,
        ar_prior=Normal([0.5, 0.3], 1e-6),
        intercept_prior=Normal(0, 1e-6),
        sigma_prior=Normal(1, 1e-6),
        random_state=0,
    )
    covariance = ar_covariance([0.5, 0.3], N)
    exact = [conditional_density(covariance, y, range(i), [i]) for i in range(20, N)]
    result = cross_validate_lfo(model, None, y, metrics="crps")
    assert_allclose(result.pointwise["elpd"].fillna(0), exact, atol=1e-4)
    cv = LeaveFutureOut(block_size=14)
    assert cross_val_score(
        model, column(N), y, cv=cv, scoring=cv.make_scorer()
    ).sum() == pytest.approx(sum(exact), abs=1e-3)


SWAPPED = DATES[[*range(10), 11, 10, *range(12, N)]]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"y": Y[:15]}, "too short: it has 15"),
        ({"X": column(40)}, "X has 40 rows and y has 48"),
        ({"y": np.r_[Y, np.inf]}, "y holds infinity at row 48"),
        ({"X": pd.DataFrame({"rain": np.r_[Y[1:], -np.inf]})}, "'rain' of X holds infinity"),
        ({"y": pd.Series(Y.astype(str), name="sales")}, "'sales'.*text"),
        ({"y": np.r_[np.full(25, np.nan), Y]}, "every training step of origin 20"),
        ({"y": np.nan * Y}, "missing in every row"),
        ({"y": np.r_[Y[:20], np.nan]}, "every step that would be predicted"),
        ({"y": pd.Series(Y, SWAPPED)}, "2021-03-11.* at row 11.*Sort"),
        ({"y": pd.Series(Y, DATES[::-1])}, "at row 1 .*oldest first"),
        ({"X": pd.DataFrame({"day": SWAPPED.astype(str)})}, "'day'.*2021-03-11"),
        (
            {"X": pd.DataFrame(index=DATES), "y": pd.Series(Y, DATES.shift(1))},
            "row 0 is 2021-03-01.*Align",
        ),
        ({"y": pd.Series(Y, CLOCKS["quarters"].strftime("01/%m/%Y"))}, "ambiguous spelling"),
        ({"groups": np.arange(N).astype(str)}, "groups holds text"),
        ({"groups": np.arange(5)}, "groups must hold"),
        (
            {
                "y": noise(88),
                "series": np.repeat(["a", "b", "tiny"], [40, 40, 8]),
                "cv": LeaveFutureOut(10),
            },
            "'tiny'.*too short",
        ),
        ({"method": "sideways"}, "method must be one of"),
        ({"k_threshold": np.nan}, "k_threshold"),
        ({"metrics": ["mape"]}, "Unknown metric 'mape'"),
        ({"random_state": "one"}, "random_state"),
        ({"progress": "yes"}, "progress"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_input_is_refused_before_any_fit(arguments, message):
    with pytest.raises(ValueError, match=message):
        cross_validate_lfo(NeverFitted(), **({"X": None, "y": Y} | arguments))


@pytest.mark.parametrize(
    ("X", "message"),
    [
        (pd.DataFrame({"day": CLOCKS["quarters"].strftime("%m/01/%Y")}), "'day'.*ambiguous"),
        (pd.DataFrame({"t": range(N), "price": Y.astype(str)}), "'price'.*text"),
        (pd.DataFrame({"t": range(N), "price": np.r_[Y[1:], np.nan]}), "'price'.*NaN"),
    ],
)
def test_models_name_a_bad_column(X, message):
    with pytest.raises(ValueError, match=message):
        cross_validate_lfo(BayesianTrend(), X, Y)


def test_repeated_dates_in_a_column_ask_for_groups():
    with pytest.warns(LFOWarning, match="as groups"):
        cross_validate_lfo(
            NormalMean(random_state=0), pd.DataFrame({"day": DATES[:24].repeat(2)}), Y / 10
        )


def test_an_estimator_outside_the_protocol():
    with pytest.raises(
        TypeError, match=r"sample_posterior\(\) and log_likelihood.*LinearRegression"
    ):
        cross_validate_lfo(LinearRegression(), None, Y)
    with pytest.raises(TypeError, match="cv must be a LeaveFutureOut"):
        cross_validate_lfo(NormalMean(), None, Y, cv=5)
