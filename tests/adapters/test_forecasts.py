"""forecast with the four libraries, against the normal forecasts of linear Gaussian models."""

import numpy as np
import pandas as pd
import pytest
from harness import SMALL, N, T, Y
from libraries import InNumPyro, InPyMC
from numpy.testing import assert_allclose
from oracles import noise

from sklfo import LeaveFutureOut, cross_validate_lfo, forecast
from sklfo.adapters import PyMCEstimator, StanEstimator, StatsmodelsEstimator

KNOWN = N - 3
PLACEHOLDERS = np.append(Y[:KNOWN], [50.0] * 3)
UNKNOWN = np.append(Y[:KNOWN], [np.nan] * 3)
TABLE = pd.DataFrame({"week": pd.date_range("2024-01-07", periods=N, freq="W"), "x": noise(N, 3)})
X = TABLE["x"].to_numpy()
WALK = np.tril(np.ones((N, N))) / 2  # the effect of each shock on each row's level
GIVEN = "The fit on all rows is the one given as posterior."


def posterior_of(design, y=Y[:KNOWN]):
    """2,000 draws of b, for y ~ Normal(design @ b, 1) and b ~ Normal(0, 1)."""
    covariance = np.linalg.inv(np.eye(design.shape[1]) + design.T @ design)
    return np.random.default_rng(0).multivariate_normal(covariance @ (y @ design), covariance, 2000)


def linear_forecast(design, y=Y, known=KNOWN):
    """The mean and covariance of the rows from ``known`` on."""
    joint = design @ design.T + np.eye(len(design))
    gain = np.linalg.solve(joint[:known, :known], joint[:known, known:]).T
    return gain @ y[:known], joint[known:, known:] - gain @ joint[:known, known:]


def lagged_forecast():
    """The same for y(t) ~ Normal(m * y(t - 1), 1), averaged over the posterior of m."""
    m = posterior_of(Y[: KNOWN - 1, None], Y[1:KNOWN])[..., None]
    lags = np.subtract.outer(range(3), range(3))
    means, effects = Y[KNOWN - 1] * m[:, 0] ** np.arange(1, 4), m ** lags.clip(0) * (lags >= 0)
    return means.mean(axis=0), np.cov(means.T) + (effects @ effects.swapaxes(1, 2)).mean(axis=0)


def assert_forecast(estimator, exact, X=None, y=Y[:KNOWN], **options):
    """Within four Monte Carlo errors of 1,000 effective draws, since most of their noise is new."""
    table, draws = forecast(estimator, X, y, return_draws=True, **{"horizon": 3} | options)
    mean, covariance = exact
    error = 4 * np.sqrt(covariance.max() / 1000)
    assert_allclose(table["mean"], mean, atol=error)
    assert_allclose(np.cov(draws.T), covariance, atol=error * np.sqrt(2 * covariance.max()))
    return table


@pytest.fixture(params=[InPyMC, InNumPyro])
def library(request):
    return request.param()


def test_a_function_with_regressors_or_lags(library, monkeypatch):
    def regression(x, y):
        library.normal("y", library.m() * x, y)

    def lagged(y):
        library.normal("y", library.m() * y[:-1], y[1:])

    library.sample_on_the_grid(monkeypatch)
    table = assert_forecast(library.estimator(regression), linear_forecast(X[:, None]), TABLE)
    assert table["time"].tolist() == TABLE["week"][KNOWN:].tolist()
    assert_forecast(library.estimator(lagged), lagged_forecast())

    monkeypatch.setattr(f"{library.program}.sample", None)  # nothing may be fitted from here on
    fit = {"m": posterior_of(Y[: KNOWN - 1, None], Y[1:KNOWN])[:, 0]}
    assert (
        GIVEN in assert_forecast(library.estimator(lagged), lagged_forecast(), posterior=fit).notes
    )
    with pytest.raises(ValueError, match="posterior"):
        forecast(library.estimator(lagged), None, Y[:KNOWN], posterior={"m": fit["m"] + 1})
    with pytest.raises(ValueError, match="future values of the column 'x'"):
        forecast(library.estimator(regression), TABLE[:KNOWN], Y[:KNOWN])


def test_a_built_model_forecasts_the_rows_that_it_has(library, monkeypatch):
    def regression(y):
        library.normal("y", library.m() * X[: len(y)], y)

    library.sample_on_the_grid(monkeypatch)
    exact, fit = linear_forecast(X[:, None]), {"m": posterior_of(X[:KNOWN, None])[:, 0]}
    for held in (PLACEHOLDERS, UNKNOWN):
        estimator = library.estimator(regression, held, independent_rows=True)
        assert_forecast(estimator, exact)
        assert_forecast(estimator, exact, TABLE, UNKNOWN, posterior=fit)

    monkeypatch.setattr(f"{library.program}.sample", None)
    for n_rows in (KNOWN, N - 1):
        with pytest.raises(ValueError, match="only the rows that it was built with. Append"):
            forecast(library.estimator(regression, PLACEHOLDERS[:n_rows]), TABLE, UNKNOWN)
    with pytest.raises(ValueError, match="placeholders.*independent_rows=True"):
        forecast(library.estimator(regression, PLACEHOLDERS), TABLE, UNKNOWN)


def test_a_numpyro_model_may_mask_its_future_rows(monkeypatch):
    library = InNumPyro()

    def masked():
        normal = library.dist.Normal(library.m() * X).mask(~np.isnan(UNKNOWN))
        library.numpyro.sample("y", normal, obs=np.nan_to_num(UNKNOWN))

    library.sample_on_the_grid(monkeypatch)
    assert_forecast(library.estimator(masked, independent_rows=True), linear_forecast(X[:, None]))


@pytest.mark.parametrize("stepwise", [True, False])
def test_simulated_values_replace_the_placeholders_in_the_lags_of_a_built_model(
    monkeypatch, stepwise
):
    library = InPyMC()
    pm = library.pm

    def autoregression(y):
        pm.AR("y", library.m()[None], sigma=1, init_dist=pm.Normal.dist(), observed=y)

    library.sample_on_the_grid(monkeypatch)
    if not stepwise:
        monkeypatch.setattr("sklfo.adapters._program.aligned.AlignedModel.stepwise", False)
    assert_forecast(library.estimator(autoregression, PLACEHOLDERS), lagged_forecast())


def test_latent_states(library):
    def level(y):
        library.normal("y", library.math.cumsum(library.vector("shock", len(y))) / 2, y)

    assert_forecast(library.estimator(level), linear_forecast(WALK))
    fit = {"shock": posterior_of(WALK[:KNOWN, :KNOWN])}
    assert (
        GIVEN
        in assert_forecast(library.estimator(level), linear_forecast(WALK), posterior=fit).notes
    )


def test_a_fit_that_cannot_serve_for_more_rows_is_made_again(library, monkeypatch):
    def trend(y):
        library.normal("y", library.m() * np.arange(len(y)) / len(y), y)

    library.sample_on_the_grid(monkeypatch)
    fit = {"m": posterior_of(np.arange(KNOWN)[:, None] / KNOWN)[:, 0]}
    table = assert_forecast(library.estimator(trend), linear_forecast(T[:, None]), posterior=fit)
    assert "fitted again" in table.notes[-1]


def test_a_pooled_panel(library):
    def levels(store, y):
        library.normal("y", library.vector("level", 3)[store], y)

    table = pd.DataFrame({"day": np.tile(range(16), 3), "store": np.arange(3).repeat(16)})
    y = Y + 2 * table["store"].to_numpy()
    exact = linear_forecast(np.eye(3)[np.append(table["store"], [0, 0, 1, 1, 2, 2])], y, N)
    options = {"groups": "day", "series": "store", "pooled": True, "horizon": 2}
    made = assert_forecast(library.estimator(levels), exact, table, y, **options)
    assert made["series"].tolist() == [0, 0, 1, 1, 2, 2] and made["time"].tolist() == [16, 17] * 3
    fit = {"level": posterior_of(np.eye(3)[table["store"]], y)}
    assert_forecast(library.estimator(levels), exact, table, y, posterior=fit, **options)


def test_a_model_over_dates_and_series_with_its_coords():
    pm = pytest.importorskip("pymc")
    wide = pd.DataFrame(Y.reshape(16, 3) + np.arange(3), columns=["east", "west", "south"])

    def built(values):
        with pm.Model(coords={"geo": list(wide)}) as model:
            pm.Normal("y", pm.Normal("mu", dims="geo"), observed=values)
        return PyMCEstimator(model, independent_rows=True, **SMALL)

    design = np.tile(np.eye(3), (16, 1))
    exact, known = linear_forecast(design, wide.to_numpy().ravel()), wide[:-1]
    long = known.reindex(wide.index).melt(ignore_index=False, var_name="geo").reset_index()
    options = {"groups": "index", "series": "geo", "pooled": True, "horizon": 1}
    estimator = built(np.vstack([known, np.zeros(3)]))
    for table in [
        assert_forecast(estimator, exact, None, known, horizon=1),
        assert_forecast(estimator, exact, long, "value", **options),
    ]:
        assert table["series"].tolist() == list(wide)
    for arguments, keywords in [((None, known), {}), ((long, "value"), options)]:
        with pytest.raises(ValueError, match="only the rows that it was built with"):
            forecast(built(known.to_numpy()), *arguments, **keywords)
    cv = LeaveFutureOut(14)
    tracked = cross_validate_lfo(estimator, None, known, cv=cv, track_parameters=True).parameters
    assert tracked.index.unique("parameter").tolist() == ["mu[east]", "mu[west]", "mu[south]"]


STAN = "data {{ int N; vector[N] y; {} }} parameters {{ {} b; }} model {{ b ~ std_normal(); {}; }}"


@pytest.mark.parametrize("kind", ["regressors", "lags", "states"])
def test_stan(kind):
    pytest.importorskip("stanli")
    parts, table, exact, fit = {
        "regressors": (
            ("vector[N] x;", "real", "y ~ normal(b * x, 1)"),
            TABLE,
            linear_forecast(X[:, None]),
            posterior_of(X[:KNOWN, None])[:, 0],
        ),
        "lags": (
            ("", "real", "y[2:N] ~ normal(b * y[1:N - 1], 1)"),
            None,
            lagged_forecast(),
            posterior_of(Y[: KNOWN - 1, None], Y[1:KNOWN])[:, 0],
        ),
        "states": (
            ("", "vector[N]", "y ~ normal(cumulative_sum(b) / 2, 1)"),
            None,
            linear_forecast(WALK),
            posterior_of(WALK[:KNOWN, :KNOWN]),
        ),
    }[kind]
    estimator = StanEstimator(STAN.format(*parts), **SMALL)
    assert_forecast(estimator, exact, table)
    notes = assert_forecast(estimator, exact, table, posterior={"b": fit}).notes
    assert "fitted again" in notes[-1] if kind == "states" else GIVEN in notes


def test_statsmodels():
    sarimax = pytest.importorskip("statsmodels.tsa.api").SARIMAX
    model = sarimax(Y[:KNOWN], TABLE[["x"]][:KNOWN], order=(1, 1, 0))
    estimator = StatsmodelsEstimator(model, n_draws=2000, random_state=0)
    fitted = estimator.fit(TABLE[:KNOWN], Y[:KNOWN])
    fit = fitted.named_parameters(fitted.draws_)
    theirs = [
        model.filter([fit[name][draw] for name in model.param_names]).get_forecast(
            3, exog=X[KNOWN:]
        )
        for draw in range(0, 2000, 10)
    ]
    means = np.array([one.predicted_mean for one in theirs])
    sd = np.sqrt(means.var(axis=0) + np.mean([one.var_pred_mean for one in theirs], axis=0))
    for posterior in (None, fit):
        table, draws = forecast(estimator, TABLE, Y[:KNOWN], posterior=posterior, return_draws=True)
        assert_allclose(table["mean"], means.mean(axis=0), atol=4 * sd.max() / np.sqrt(1000))
        assert_allclose(draws.std(axis=0), sd, rtol=4 / np.sqrt(1000))


@pytest.mark.parametrize("kind", ["constants", "constants and states", "statsmodels"])
def test_the_stand_ins_for_future_values_do_not_reach_priors_that_are_taken_from_y(kind):
    if kind == "statsmodels":
        model = pytest.importorskip("statsmodels.tsa.api").SARIMAX(Y[:KNOWN], trend="c")
        estimator = StatsmodelsEstimator(model, n_draws=2000, random_state=0)
    else:
        pytest.importorskip("stanli")
        declared, mean = (
            ("real", "b") if kind == "constants" else ("vector[N]", "cumulative_sum(b)")
        )
        statement = f"y ~ normal(mean(y) + {mean} / 10, sd(y))"
        estimator = StanEstimator(STAN.format("", declared, statement), **SMALL)
    cv = LeaveFutureOut(KNOWN, horizon=3)
    scored = cross_validate_lfo(estimator, None, PLACEHOLDERS, cv=cv, metrics="crps").forecasts
    table, made = forecast(estimator, None, Y[:KNOWN], horizon=3), ["mean", "q0.05", "q0.95"]
    assert_allclose(table[made], scored[made], atol=1e-6)
