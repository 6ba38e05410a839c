"""Every mend that a message advises is carried out here, and must leave no error or warning."""

import warnings

import numpy as np
import pandas as pd
import pytest
import sklearn
from estimators import FullNormalMean, Lagged, NormalMean
from oracles import column, noise
from sklearn.compose import TransformedTargetRegressor as Transformed
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import KFold, TimeSeriesSplit, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import (
    FunctionTransformer,
    PowerTransformer,
    SplineTransformer,
    StandardScaler,
)

from sklfo import LeaveFutureOut as Splitter
from sklfo import LFOSearchCV, PSISLFOScorer, Refittable, compare, cross_validate_lfo
from sklfo.adapters import BayesianRidgeEstimator
from sklfo.models import (
    BayesianAR,
    BayesianGP,
    BayesianTrend,
    ConjugateRegression,
    InverseGamma,
    Normal,
)

N = 36
T, Y, Z = column(N), noise(N), noise(N, 1)
DAYS = pd.date_range("2021-03-01", periods=N)
PAIRS = np.arange(N) // 2
SMALL = {"n_draws": 1000, "random_state": 0}
LINE = ConjugateRegression(random_state=0)
POWER = PowerTransformer().fit(np.exp(Y[:20, None]))
KNOTS = SplineTransformer(knots=[[-1], [18], [N]], degree=1)
LOOSE = SplineTransformer(3, degree=1)
PRIORS = {
    "intercept_prior": Normal(0, 3),
    "coef_prior": Normal(0, 0.1),
    "variance_prior": InverseGamma(2, 2),
}
TIGHT = ConjugateRegression(random_state=0, **PRIORS)
WHOLE = Splitter(block_size=None)
BLOCKS = Splitter(8, horizon=2, block_size=4)
WINDOW = Splitter(8, block_size=None, max_train_size=8)
BY_DAY = pd.DataFrame({"x": Z}, DAYS[PAIRS])
EXACT = {"method": "exact", "cv": Splitter(step=8)}
JUMPED = np.append(np.cumsum(1 + np.abs(Z[:24])), 500 + np.cumsum(1 + np.abs(Z[24:])))


def ar(order=1, **options):
    return BayesianAR(order, **SMALL | options)


def driver(model=LINE, X=T, y=Y, **options):
    return cross_validate_lfo(model, X, y, **{"random_state": 0} | options).elpd


def scorer(model=LINE, X=T, y=Y, cv=WHOLE, scoring=None, groups=None, routed=False, **options):
    given = {"params": {"groups": groups}} if routed else {"groups": groups}
    with sklearn.config_context(enable_metadata_routing=routed):
        scoring = scoring or cv.make_scorer(**options)
        return cross_val_score(
            model, X, y, cv=cv, scoring=scoring, error_score="raise", **given
        ).sum()


def search(series=None, **options):
    return LFOSearchCV(LINE, {"n_draws": [1000]}, **options).fit(T, Y, series=series).best_score_


def comparison(model=LINE, y=np.exp(Y), **options):  # noqa: B008
    results = {
        "y": cross_validate_lfo(LINE, T, np.exp(Y)),
        "other": cross_validate_lfo(model, T, y, **options),
    }
    return compare(results)["elpd_diff"].sum()


class Watchful(Lagged):
    detects_gaps_ = True


def case(message, run, fault, *mends):
    return pytest.param(message, run, fault, mends, id=message)


CASES = [
    # Tables.
    case(
        "ambiguous spelling.*to_datetime",
        driver,
        {"X": pd.Series(pd.date_range("2001", periods=N, freq="MS").strftime("%d/%m/%Y"))},
        {"X": pd.date_range("2001", periods=N, freq="MS")},
    ),
    case(
        "holds text.*to_numeric", driver, {"y": Y.astype(str)}, {"y": pd.to_numeric(Y.astype(str))}
    ),
    case(
        "holds text.*get_dummies",
        driver,
        {"X": pd.Series(["a", "b"] * 18)},
        {"X": pd.get_dummies(pd.Series(["a", "b"] * 18))},
    ),
    case(
        "sort_index.*groups=",
        driver,
        {"X": None, "y": pd.Series(Y, DAYS[np.arange(N) % 18]), "cv": Splitter(12)},
        {"y": pd.Series(Y, DAYS[np.arange(N) % 18]).sort_index()},
        {"groups": DAYS[np.arange(N) % 18]},
        {"series": np.arange(N) // 18},
    ),
    case(
        "true time labels as groups",
        driver,
        {"model": NormalMean(), "X": DAYS[::-1].to_numpy()},
        {"groups": DAYS},
    ),
    case(
        "Pass that column as groups",
        driver,
        {"X": pd.DataFrame({"d": DAYS[PAIRS]}), "cv": Splitter(12)},
        {"groups": "d"},
    ),
    case(
        "X.align",
        driver,
        {"X": pd.DataFrame({"x": Z}, DAYS), "y": pd.Series(Y, DAYS.shift(1))},
        dict(
            zip(
                "Xy",
                pd.DataFrame({"x": Z}, DAYS).align(
                    pd.Series(Y, DAYS.shift(1)), join="inner", axis=0
                ),
                strict=True,
            )
        ),
    ),
    case(
        "y.loc",
        driver,
        {"X": pd.DataFrame(T), "y": pd.Series(Y)[::-1]},
        {"y": pd.Series(Y)[::-1].loc[range(N)]},
    ),
    case(
        "reset_index", driver, {"y": pd.Series(Y, 2000 - T[:, 0]), "X": None}, {"y": pd.Series(Y)}
    ),
    case(
        "or drop those rows",
        driver,
        {"X": np.r_[Z[:-1], np.nan]},
        {"X": Z},
        {"X": Z[:-1], "y": Y[:-1]},
    ),
    case(
        "one row per target",
        driver,
        {
            "model": NormalMean(),
            "X": None,
            "y": np.r_[np.nan, Y[1:]].reshape(-1, 2),
            "cv": Splitter(9),
        },
        {"y": np.r_[np.nan, Y[1:]], "groups": PAIRS},
    ),
    case(
        "Stack the series in rows",
        driver,
        {"X": None, "y": Y.reshape(-1, 2), "cv": Splitter(12)},
        {"y": Y, "groups": PAIRS},
        {"y": Y, "series": np.arange(N) % 2},
    ),
    case(
        "Lower min_train_size",
        driver,
        {"y": np.where(T[:, 0] < 20, Y, np.nan)},
        {"cv": Splitter(15)},
    ),
    case(
        "Raise min_train_size",
        driver,
        {"y": np.where(T[:, 0] < 20, np.nan, Y)},
        {"cv": Splitter(32)},
    ),
    case("too short.*Lower", driver, {"cv": Splitter(N)}, {"cv": Splitter(30)}),
    case(
        "dates or years as groups",
        driver,
        {"cv": Splitter("2021")},
        {"groups": 2000 + T[:, 0]},
        {"y": pd.Series(Y, DAYS.shift(-80))},
    ),
    # Models.
    case(
        "Give the spacing as time_step",
        driver,
        {"model": ar(), "X": np.r_[:30, 29.5:35]},
        {"model": ar(time_step=0.5)},
        {"model": ar(time_step="row")},
    ),
    case(
        "Set time_step to say",
        scorer,
        {"model": ar(), "X": JUMPED[:, None], "cv": Splitter(24, block_size=None)},
        {"model": ar(time_step="row")},
    ),
    case(
        "Set that choice explicitly",
        driver,
        {"model": ar(), "X": np.r_[:21, 20 + np.cumsum(1 + abs(Z[21:]))], **EXACT},
        {"model": ar(time_step="row")},
    ),
    case(
        "Drop or merge.*series=",
        driver,
        {"model": ar(), "X": BY_DAY, "cv": Splitter(12)},
        {"series": np.arange(N) % 2},
        {"X": BY_DAY[::2], "y": Y[::2]},
    ),
    case(
        "set time_col=None",
        driver,
        {"model": BayesianTrend(**SMALL), "X": Z},
        {"model": BayesianTrend(time_col=None, **SMALL)},
        {"X": pd.DataFrame({"x": Z}, DAYS)},
    ),
    case(
        "Set degree=0", driver, {"model": ar(degree=1, time_col=None)}, {"model": ar(time_col=None)}
    ),
    case(
        "Pass domain",
        driver,
        {"model": BayesianGP(3, **SMALL)},
        {"model": BayesianGP(3, domain=(0, N), **SMALL)},
        EXACT,
    ),
    case(
        "domain that covers",
        driver,
        {"model": BayesianGP(3, domain=(0, 25), **SMALL)},
        {"model": BayesianGP(3, domain=(0, N), **SMALL)},
    ),
    case(
        "trend_prior needs domain",
        driver,
        {"model": ar(degree=1, trend_prior=Normal())},
        {"model": ar(degree=1, trend_prior=Normal(), domain=(0, N))},
    ),
    case("Raise max_steps", driver, {"model": ar(max_steps=4)}, {"model": ar(max_steps=500)}),
    case(
        "explicit priors: intercept_prior, coef_prior, variance_prior",
        driver,
        {"cv": Splitter(0)},
        {"model": TIGHT},
        {"cv": Splitter(10)},
    ),
    case(
        "Convert it to numbers", driver, {"model": TIGHT, "X": DAYS}, {"X": (DAYS - DAYS[0]).days}
    ),
    case(
        "Give the period in steps",
        driver,
        {"model": ar(seasonality="weekly")},
        {"model": ar(seasonality=2)},
        {"X": DAYS, **EXACT},
    ),
    case(
        "Set calibration_size",
        driver,
        {"model": BayesianRidgeEstimator(), "y": np.r_[np.nan, Y[1:]]},
        {"model": BayesianRidgeEstimator(calibration_size=19)},
        EXACT,
    ),
    # Wrappers.
    case(
        "explicit knots.*FrozenEstimator",
        driver,
        {"model": make_pipeline(LOOSE, LINE)},
        {"model": make_pipeline(KNOTS, LINE)},
        {"model": make_pipeline(FrozenEstimator(sklearn.clone(LOOSE).fit(T)), LINE)},
        EXACT,
    ),
    case(
        "block_size=1 with the scorer",
        scorer,
        {"model": Refittable(make_pipeline(LOOSE, LINE))},
        {"cv": Splitter(step=8)},
    ),
    case(
        "func and inverse_func",
        driver,
        {"model": Transformed(LINE, transformer=PowerTransformer()), "y": np.exp(Y)},
        {"model": Transformed(LINE, func=POWER.transform, inverse_func=POWER.inverse_transform)},
        EXACT,
    ),
    case(
        "whose units change.*FrozenEstimator",
        driver,
        {"model": make_pipeline(StandardScaler(), TIGHT)},
        {"model": make_pipeline(FrozenEstimator(StandardScaler().fit(T)), TIGHT)},
        EXACT,
    ),
    case(
        "whose units change.*inverse_func",
        driver,
        {"model": Transformed(TIGHT, transformer=StandardScaler())},
        {"model": Transformed(TIGHT, func=lambda y: y / 2, inverse_func=lambda z: 2 * z)},
    ),
    case(
        "log1p for zeros",
        driver,
        {"model": Transformed(LINE, func=np.log, inverse_func=np.exp), "y": np.round(np.exp(Y))},
        {"model": Transformed(LINE, func=np.log1p, inverse_func=np.expm1)},
    ),
    case(
        "features in X beforehand",
        driver,
        {"model": make_pipeline(FunctionTransformer(np.cumsum, kw_args={"axis": 0}), LINE)},
        {"model": LINE, "X": np.cumsum(T, axis=0)},
    ),
    case("Pass an instance", driver, {"model": ConjugateRegression}, {"model": LINE}),
    case(
        "the estimator inside it",
        driver,
        {"model": FrozenEstimator(sklearn.clone(LINE).fit(T, Y))},
        {"model": sklearn.clone(LINE).fit(T, Y)},
    ),
    # Settings.
    case(
        "cannot follow a sliding window",
        driver,
        {"cv": Splitter(max_train_size=20), "method": "backward"},
        {"method": "forward"},
        {"method": "exact"},
    ),
    case(
        "depend on earlier rows.*'exact'",
        driver,
        {"model": ar(), "cv": Splitter(step=8, max_train_size=20)},
        {"method": "exact"},
    ),
    case(
        "train_log_likelihood.*or use method='exact'",
        driver,
        {"model": NormalMean(), "cv": Splitter(max_train_size=20)},
        {"method": "exact"},
        {"model": FullNormalMean()},
    ),
    case(
        "moment_match=True needs method",
        driver,
        {"moment_match": True, "method": "combined"},
        {"method": "forward"},
        {"method": "backward"},
    ),
    case("too few.*1,000 draws", driver, {"model": NormalMean(20)}, {"model": NormalMean(1000)}),
    case(
        "too lax.*k_threshold=0.56",
        driver,
        {"model": NormalMean(200)},
        {"model": NormalMean(1000)},
        {"k_threshold": 0.56},
    ),
    case(
        "or detects_gaps_ = True",
        driver,
        {"model": Lagged(), "cv": Splitter(gap=1)},
        {"model": Watchful()},
    ),
    case(
        "has no scale.*'absolute_error'",
        driver,
        {"metrics": "mase", "seasonal_period": 24},
        {"cv": Splitter(26)},
        {"metrics": "absolute_error"},
    ),
    case(
        "one row per time step.*series=.*pooled=True",
        driver,
        {"metrics": "mase", "groups": PAIRS, "cv": Splitter(12)},
        {"series": np.arange(len(Y)) % 2, "pooled": True},
        {"series": np.arange(len(Y)) % 2},
    ),
    # scikit-learn's tools.
    case(
        "not KFold",
        scorer,
        {"X": BY_DAY.set_axis(DAYS), "cv": KFold(2), "scoring": PSISLFOScorer()},
        {"cv": WHOLE},
        {"cv": TimeSeriesSplit(2)},
    ),
    case(
        "cv.make_scorer",
        scorer,
        {"cv": Splitter(step=8), "scoring": PSISLFOScorer(horizon=2)},
        {"scoring": None},
    ),
    case(
        "Use block_size=1",
        scorer,
        {"cv": Splitter(gap=1, block_size=None)},
        {"cv": Splitter(gap=1)},
    ),
    case(
        "Wrap the estimator in sklfo.Refittable",
        scorer,
        {
            "model": NormalMean(random_state=0),
            "y": Y + T[:, 0] / 8,
            "cv": Splitter(5, block_size=None),
        },
        {"model": Refittable(NormalMean(random_state=0))},
    ),
    case(
        "max_train_size needs the training rows",
        scorer,
        {
            "model": FullNormalMean(random_state=0),
            "cv": Splitter(block_size=None, max_train_size=20),
        },
        {"model": Refittable(FullNormalMean(random_state=0))},
    ),
    case(
        "needs the training values",
        scorer,
        {"model": FullNormalMean(random_state=0), "metric": "mase"},
        {"model": Refittable(FullNormalMean(random_state=0))},
    ),
    case("enable_metadata_routing", scorer, {"cv": BLOCKS, "groups": PAIRS}, {"routed": True}),
    case(
        "routing. Put the times in the index",
        scorer,
        {"model": Refittable(FullNormalMean(random_state=0)), "cv": WINDOW, "groups": PAIRS},
        {"X": BY_DAY},
    ),
    case(
        "not given their groups",
        scorer,
        {
            "model": Refittable(FullNormalMean(random_state=0)),
            "cv": WINDOW,
            "groups": PAIRS,
            "routed": True,
        },
        {"X": BY_DAY},
    ),
    case("set refit=False", search, {"series": np.zeros(N)}, {"refit": False}),
    case("Try 'crps'", search, {"metric": "coverage"}, {"metric": "crps"}),
    case(
        "wrap it in TransformedTargetRegressor",
        comparison,
        {"y": Y},
        {"model": Transformed(LINE, func=np.log, inverse_func=np.exp), "y": np.exp(Y)},
    ),
]


@pytest.mark.parametrize(("message", "run", "fault", "mends"), CASES)
def test_the_advice_works(message, run, fault, mends):
    with warnings.catch_warnings(action="error", category=UserWarning):
        if run is comparison:  # y is log-normal, so the other model meets outliers
            warnings.simplefilter("ignore")
        with pytest.raises((ValueError, TypeError, UserWarning), match=message):
            run(**fault)
        for mend in mends:
            assert np.isfinite(run(**fault | mend))
