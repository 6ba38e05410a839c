"""forecast, against closed forms and against the forecasts that a cross-validation scores."""

import pickle

import numpy as np
import pandas as pd
import pytest
from estimators import FullNormalMean, NormalMean
from numpy.testing import assert_allclose
from oracles import noise
from panels import BY_STORE, DAYS, LONG, WIDE, Fixed
from scipy import sparse, stats
from sklearn.compose import TransformedTargetRegressor, make_column_transformer
from sklearn.impute import SimpleImputer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

from sklfo import (
    LeaveFutureOut,
    LFOSearchCV,
    LFOWarning,
    compare,
    cross_validate_lfo,
    forecast,
    stack,
)
from sklfo.adapters import BayesianRidgeEstimator
from sklfo.models import BayesianAR, BayesianGP, BayesianTrend, ConjugateRegression, SeasonalNaive

MADE = ["mean", "q0.05", "q0.25", "q0.5", "q0.75", "q0.95"]
MONTHS = pd.date_range("2020-01-31", periods=43, freq="ME")
TABLE = pd.DataFrame({"month": MONTHS, "price": noise(43, 1)})
Y = 10 + 2 * TABLE["price"].to_numpy() + np.arange(43) / 10 + noise(43)
ERROR = 4 / np.sqrt(4000)  # four Monte Carlo errors of a mean of draws with sd 1


class Unfittable(Fixed):
    def fit(self, X, y):
        raise AssertionError("It was fitted.")


def assert_quantiles(table, cdf):
    for name in MADE[1:]:
        level = float(name[1:])
        assert_allclose(cdf(table[name].to_numpy()), level, atol=ERROR * np.sqrt(level - level**2))


def test_a_regression_has_its_student_t():
    model = ConjugateRegression()
    table, draws = forecast(model, TABLE, Y[:40], return_draws=True, random_state=0)
    assert list(table) == ["time", "lead", *MADE] and draws.shape == (4000, 3)
    assert table["time"].tolist() == MONTHS[40:].tolist() and table["lead"].tolist() == [1, 2, 3]
    mean, sd = model.fit(TABLE[:40], Y[:40]).predict(TABLE[40:], return_std=True)
    assert_allclose(table["mean"], mean, atol=ERROR * sd.max())
    assert_quantiles(table, stats.t(40.1, mean, sd * np.sqrt(38.1 / 40.1)).cdf)
    assert_allclose(draws.mean(axis=0), table["mean"])
    stored = pickle.loads(pickle.dumps(table))
    assert stored.equals(table) and stored.history["observed"].tolist() == Y[:40].tolist()


def logged(model):
    return TransformedTargetRegressor(model, func=np.log, inverse_func=np.exp)


def scaled(model):
    scaler = make_column_transformer((StandardScaler(), ["price"]), remainder="passthrough")
    return make_pipeline(scaler.set_output(transform="pandas"), model)


@pytest.mark.parametrize(
    "model",
    [
        BayesianAR(2, degree=1, seasonality="yearly"),
        BayesianGP(4, domain=(MONTHS[0], MONTHS[-1])),
        logged(BayesianAR(1)),
        logged(SeasonalNaive(12)),
        scaled(BayesianTrend()),
        make_pipeline(
            make_column_transformer(("passthrough", ["price"])), BayesianRidgeEstimator()
        ),
    ],
    ids=lambda model: type(model).__name__,
)
def test_it_is_the_forecast_that_a_cross_validation_scores(model):
    y = np.where(np.arange(43) == 17, np.nan, Y)
    cv = LeaveFutureOut(40, horizon=3)
    scored = cross_validate_lfo(model, TABLE, y, cv=cv, metrics="crps", random_state=0).forecasts
    table = forecast(model, TABLE, y[:40], random_state=0)
    assert_allclose(table[MADE], scored[MADE])


def test_every_way_to_give_the_future_rows():
    def made(X, y, **options):
        return forecast(ConjugateRegression(), X, y, random_state=0, **options)[MADE]

    expected, holed = made(TABLE, Y[:40]), np.append(Y[:40], [np.nan] * 3)
    indexed, backwards = TABLE.set_index("month"), TABLE.assign(y=holed)[::-1]
    for table in [
        made(TABLE, holed),
        made(TABLE, list(Y[:40])),
        made(TABLE.assign(y=holed), "y", horizon=3),
        made(TABLE, pd.Series(Y[:40], MONTHS[:40])),
        made(TABLE.assign(month=MONTHS.strftime("%d/%m/%Y")), Y[:40]),
        made(backwards, "y", groups="month"),
        made(backwards.drop(columns="y"), backwards["y"].dropna(), groups="month"),
    ]:
        assert_allclose(table, expected)
    assert_allclose(made(indexed, pd.Series(Y[:40], MONTHS[:40])), made(indexed, holed))
    unknown_last = TABLE.assign(price=TABLE["price"][:42])
    assert_allclose(made(unknown_last, holed, horizon=2), expected[:2])


CLOCKS = {
    "index of y": lambda rows: (None, pd.Series(Y, MONTHS)[rows]),
    "periods": lambda rows: (None, pd.Series(Y, MONTHS.to_period())[rows]),
    "years in the index": lambda rows: (None, pd.Series(Y, 1950 + np.arange(43))[rows]),
    "nothing": lambda rows: (None, Y[rows]),
    "years": lambda rows: ((1950.0 + np.arange(43))[rows, None], Y[rows]),
    "sparse": lambda rows: (sparse.csr_matrix(np.arange(43.0)[rows, None]), Y[rows]),
    "dates in text": lambda rows: (TABLE[["month"]].astype(str)[rows], Y[rows]),
    "array of dates": lambda rows: (MONTHS.to_numpy()[rows, None], Y[rows]),
    "dates and counters": lambda rows: (
        pd.DataFrame({"month": MONTHS, "t": np.arange(43), "one": 1.0}, MONTHS)[rows],
        Y[rows],
    ),
    "polars": lambda rows: (
        pytest.importorskip("polars").DataFrame({"month": MONTHS.date.tolist()})[rows.tolist()],
        Y[rows],
    ),
}


@pytest.mark.parametrize("clock", CLOCKS)
def test_clocks_go_on_by_themselves(clock):
    rows = (
        np.arange(43) if clock in ("nothing", "years in the index") else np.delete(np.arange(43), 9)
    )
    taken = (lambda r: r) if clock == "polars" else (lambda r: np.isin(np.arange(43), r))
    X, y = CLOCKS[clock](taken(rows))
    y = y * np.append(np.ones(len(rows) - 3), [np.nan] * 3)
    given = forecast(BayesianAR(degree=1), X, y, random_state=0)
    table = forecast(
        BayesianAR(degree=1), *CLOCKS[clock](taken(rows[:-3])), horizon=3, random_state=0
    )
    assert table["time"].tolist() == given["time"].tolist()
    assert_allclose(table[MADE], given[MADE])


@pytest.mark.parametrize(
    ("X", "options", "message"),
    [
        (TABLE[:40], {}, "future values of the column 'price' of X.*only 0 of the 1 time step"),
        (TABLE, {"horizon": 4}, "'price'.*only 3 of the 4 time steps.*Add those rows"),
        (TABLE.assign(price=TABLE["price"][:41]), {}, "'price'.*missing at time step 41 .2023-06"),
        (noise(40)[:, None], {}, "the column 0 of X"),
        (np.random.default_rng(0).integers(1, 4, (40, 1)).cumsum(0), {}, "the column 0 of X"),
        (None, {"groups": [f"FY{1980 + i}" for i in range(40)]}, "which times follow FY2019"),
        (None, {"groups": np.arange(40) // 2}, "several rows.*series= and pooled=True"),
        (None, {"horizon": 0}, "horizon must be an integer"),
        (None, {"weights": {"a": 1}}, "weights are for a mixture"),
        (None, {"quantiles": [95]}, "between 0 and 1"),
    ],
)
def test_faults_are_told_before_any_fit(X, options, message):
    with pytest.raises(ValueError, match=message):
        forecast(Unfittable(), X, Y[:40], **options)


def test_models_that_need_no_future_regressors_or_cannot_forecast():
    assert_allclose(forecast(SeasonalNaive(), TABLE[:40], Y[:40], horizon=2)["mean"], Y[39])
    holed = TABLE[["price"]].mask(TABLE.index.to_frame().isin([3, 41]).to_numpy())
    assert len(forecast(make_pipeline(SimpleImputer(), ConjugateRegression()), holed, Y[:40])) == 3
    search = LFOSearchCV(SeasonalNaive(), {"period": [1]}).fit(TABLE, Y)
    with pytest.raises(TypeError, match="Pass its best_estimator_"):
        forecast(search, TABLE, Y)
    assert forecast(search.best_estimator_, TABLE, Y)["mean"][0] == pytest.approx(Y[-1])
    with pytest.raises(TypeError, match="In model 'b': A forecast needs sample_predictive"):
        forecast({"a": Unfittable(), "b": NormalMean()}, None, Y)


def test_a_mixture():
    models = {"low": Fixed(0, 1), "high": Fixed(40, 2, n_draws=5000), "unused": Unfittable()}
    weights = {"high": 0.3, "low": 0.7, "unused": 0}
    table, draws = forecast(
        models, None, Y, horizon=2, weights=weights, return_draws=True, random_state=0
    )
    assert_allclose(table["mean"], 12, atol=ERROR)
    assert_quantiles(table, lambda x: 0.7 * stats.norm.cdf(x) + 0.3 * stats.norm.cdf(x, 40, 2))
    is_high = draws > 20
    assert (is_high[:, 0] == is_high[:, 1]).all() and is_high.mean() == 0.3
    assert 0.2 < is_high[:400].mean() < 0.4  # any part of the draws is a sample too
    for wrong, message in [
        ({"low": 1}, "Give each model a weight"),
        (weights | {"low": 7}, "sum to 1"),
        (weights | {"low": 0.8, "unused": -0.1}, "from 0 up"),
        (weights | {"low": np.nan}, "from 0 up"),
    ]:
        with pytest.raises(ValueError, match=message):
            forecast(models, None, Y, weights=wrong)


def test_weights_from_stack_and_compare():
    models = {"a": Fixed(11, 2), "b": Fixed(15, 2)}
    results = {name: cross_validate_lfo(model, None, Y) for name, model in models.items()}
    mixed = stack(results)
    for given, weights in [(mixed, mixed.next_weights), (compare(results)["weight"],) * 2]:
        table = forecast(models, None, Y, weights=given, random_state=0)
        assert table["mean"][0] == pytest.approx(11 + 4 * weights["b"], abs=2 * ERROR)
    with pytest.raises(ValueError, match="past origins.*result of stack itself"):
        forecast(models, None, Y, weights=mixed.weights)


@pytest.mark.parametrize("pooled", [False, True, "wide"])
def test_each_series_of_a_panel_goes_on_from_its_own_past(pooled):
    options = {"horizon": 9, "random_state": 0}
    if pooled == "wide":
        table = forecast(SeasonalNaive(7), None, WIDE, **options)
    else:
        shuffled = LONG.sample(frac=1, random_state=0)
        table = forecast(SeasonalNaive(7), shuffled, "sales", pooled=pooled, **BY_STORE, **options)
    means = table.pivot(index="time", columns="series", values="mean")
    assert means.index.tolist() == pd.date_range("2024-02-10", periods=9).tolist()
    assert_allclose(means[WIDE.columns], np.vstack([WIDE[-7:], WIDE[-7:-5]]), atol=1e-12)


def test_a_pooled_model_keeps_the_attributes_of_each_series():
    levels = LONG.assign(
        sales=noise(120) + LONG["store"].map({"north": 0, "south": 10, "west": 20})
    )
    encoder = make_column_transformer((OneHotEncoder(drop="first"), ["store"]), sparse_threshold=0)
    dummies = levels.join(pd.get_dummies(levels["store"], drop_first=True, dtype=float))
    options = {"pooled": True, "horizon": 2, "random_state": 0} | BY_STORE
    for model, table in [
        (make_pipeline(encoder, ConjugateRegression()), levels),
        (BayesianTrend(0), dummies),
    ]:
        made = forecast(model, table, "sales", **options)
        assert_allclose(
            made["mean"], levels.groupby("store")["sales"].mean()[made["series"]], atol=1.5 * ERROR
        )
    assert "'south', 'west' of X never changed" in repr(made)


def test_a_mixture_on_a_panel():
    models = {"low": Fixed(0, 1), "high": Fixed(40, 1)}
    weights = pd.DataFrame({"low": [1, 0.5, 0.5], "high": [0, 0.5, 0.5]}, WIDE.columns)
    options = {"weights": weights, "return_draws": True, "random_state": 0} | BY_STORE
    for pooled, correlation in [(False, 0), (True, 1), (["low"], 1)]:
        table, draws = forecast(models, LONG, "sales", pooled=pooled, **options)
        assert_allclose(table.set_index("series")["mean"][WIDE.columns], [0, 20, 20], atol=ERROR)
        chosen = draws[:, table["series"] != "north"] > 20
        assert np.corrcoef(chosen.T)[0, 1] == pytest.approx(correlation, abs=ERROR)
    with pytest.raises(ValueError, match="none for 'west'"):
        forecast(models, LONG, "sales", weights=weights[:2], **BY_STORE)
    ragged = forecast(models, LONG[:-2], "sales", **BY_STORE)
    assert ragged["time"].tolist() == [DAYS[-1] + DAYS.freq] * 2 + [DAYS[-2]]
    with pytest.raises(ValueError, match="series 'west' at different times"):
        forecast(models, LONG[:-2], "sales", pooled=["low"], **BY_STORE)


def test_rows_that_share_a_time_are_told_apart_by_position():
    table = LONG.assign(sales=LONG["sales"].where(LONG["day"] < DAYS[-1])).drop(columns="store")
    assert forecast(FullNormalMean(), table, "sales", groups="day")["row"].tolist() == [39, 79, 119]


def test_a_pooled_panel_without_x():
    labels = {"groups": LONG["day"], "series": LONG["store"], "pooled": True}
    assert len(forecast(FullNormalMean(), None, LONG["sales"], horizon=2, **labels)) == 6


def test_workers_change_nothing():
    tables = [
        forecast(BayesianAR(), LONG, "sales", n_jobs=n, random_state=0, **BY_STORE) for n in (1, 2)
    ]
    assert_allclose(tables[0][MADE], tables[1][MADE])


def test_a_mean_that_a_few_draws_decide_is_warned_of():
    with pytest.warns(LFOWarning, match="few extreme draws decide the mean"):
        forecast(logged(ConjugateRegression()), None, np.exp(4 * noise(12)), random_state=0)
