"""Models that other libraries build in PyMC."""

import pickle
import warnings
from importlib.metadata import version
from importlib.util import find_spec

import numpy as np
import pandas as pd
import pytest
from harness import FIRST, SMALL, Gaussian, N, T, Y, assert_scores, by_quadrature, score
from numpy.testing import assert_allclose
from oracles import noise
from packaging.version import Version
from scipy import stats
from sklearn.base import clone

from sklfo import LeaveFutureOut, LFOSearchCV, cross_validate_lfo, forecast
from sklfo.adapters import PyMCEstimator

pm = pytest.importorskip("pymc")

# These libraries warn of their own coming changes as they are imported and build.
pytestmark = pytest.mark.filterwarnings("ignore", "error::sklfo.LFOWarning")
DATES = pd.date_range("2020-01-06", periods=N, freq="W-MON")


def test_bambi():
    bambi = pytest.importorskip("bambi")
    term = "I(np.minimum(t, 1))"  # a name with a comma in it
    priors = {name: bambi.Prior("Normal", mu=0, sigma=1) for name in ("Intercept", term)}
    model = bambi.Model(
        f"y ~ {term}", pd.DataFrame({"t": T, "y": Y}), priors=priors | {"sigma": 1.0}
    )
    model.build()
    estimator = PyMCEstimator(model.backend.model, independent_rows=True, **SMALL)
    result = score(estimator, horizon=2, metrics="crps")
    assert_scores(result, Gaussian(np.c_[np.ones(N), T - T.mean()]).scores(2))  # Bambi centres t


def _table():
    rng = np.random.default_rng(0)
    labels = {"g": rng.choice(list("abcd"), N), "h": rng.choice(list("uvw"), N)}
    return pd.DataFrame({"t": T + 1, "y": Y, "count": rng.poisson(2, N), **labels})


def _line(bambi, table, spread=1.0):
    priors = {name: bambi.Prior("Normal", mu=0, sigma=spread) for name in ("Intercept", "t")}
    return bambi.Model("y ~ t", table, priors=priors | {"sigma": 1.0})


def _fit(model, draws=500):
    options = {"chains": 2, "cores": 1, "progressbar": False, "random_seed": 0}
    return model.fit(draws, tune=200, compute_convergence_checks=False, **options)


def test_a_bambi_model_and_its_fit(tmp_path):
    bambi, table = pytest.importorskip("bambi"), _table()
    exact, model = Gaussian(np.c_[np.ones(N), T - T.mean()]).scores(), _line(bambi, table)
    estimator = PyMCEstimator(model, **SMALL)
    first, again = (score(clone(estimator), memory=tmp_path) for _ in range(2))
    assert_scores(first, exact)
    assert again.elpd == first.elpd and not model.built and model.backend is None

    fit = _fit(model)
    before = fit.posterior["Intercept"].to_numpy().copy()
    assert_scores(score(estimator, method="combined", posterior=fit), exact)
    assert_allclose(fit.posterior["Intercept"], before, 0)
    centred = {"Intercept": before + (T + 1).mean() * fit.posterior["t"].to_numpy()}
    centred["t"] = fit.posterior["t"].to_numpy()
    for given in (fit, pytest.importorskip("arviz").extract(fit), centred):
        fitted = pickle.loads(pickle.dumps(estimator)).with_posterior(given).fit(T, Y)
        found = fitted.named_parameters(fitted.draws_)["Intercept"]
        assert_allclose(found, centred["Intercept"].ravel())

    with pytest.raises(ValueError, match=r"center_predictors.*PyMCEstimator\(model\)"):
        score(PyMCEstimator(model.backend.model), method="combined", posterior=fit)
    with pytest.raises(ValueError, match="other data"):
        PyMCEstimator(_line(bambi, table[:40])).with_posterior(fit).fit(T[:40], Y[:40])
    # New priors leave the earlier pm.Model in the backend.
    model.set_priors({"t": bambi.Prior("Normal", mu=0, sigma=0.1)})
    for given in (fit, fit.posterior):
        with pytest.raises(ValueError, match="other priors"):
            score(estimator, method="combined", posterior=given)


@pytest.mark.parametrize("case", ["groups", "categories"])
def test_bambis_fit_gives_bambis_own_log_likelihood(case):
    bambi, table = pytest.importorskip("bambi"), _table()

    def make():
        if case == "categories":
            return bambi.Model("h ~ t + g", table, family="categorical")
        # The slopes of h by g are square, and the fit has their axes the other way round.
        model = bambi.Model(bambi.Formula("y ~ t + (0 + h|k) + (1|g)", "sigma ~ t"), table)
        model.set_alias({"mu": {"Intercept": "level", "1|g": "by_g"}})
        return model

    table["k"] = np.arange(N) % 3
    y = Y if case == "groups" else table["h"].factorize(sort=True)[0]
    model, unbuilt = make(), make()
    described, fit = str(unbuilt), _fit(model, draws=20)
    model.compute_log_likelihood(fit)
    (own,) = fit.log_likelihood.data_vars.values()
    for given in (model, unbuilt):
        fitted = PyMCEstimator(given).with_posterior(fit).fit(T, y)
        assert_allclose(fitted.train_log_likelihood(fitted.draws_), own.to_numpy().reshape(-1, N))
    assert str(unbuilt) == described


def test_rows_that_bambi_dropped_keep_their_places():
    bambi, table = pytest.importorskip("bambi"), _table()
    table["t"] = table["t"].mask(np.isin(np.arange(N), [0, 5, 30]))
    table = table.assign(count=table["count"].mask(table.index == 40), day=np.arange(N))
    for rows in (table, table.sample(frac=1, random_state=0)):
        estimator = PyMCEstimator(bambi.Model("count ~ t", rows, family="poisson", dropna=True))
        with pytest.raises(ValueError, match="from row 30 on.*dropna"):
            cross_validate_lfo(estimator, rows, "count", groups="day", cv=LeaveFutureOut(FIRST))
        y = table["count"].mask(table.index == 30)  # as that message advises
        order = None if rows is table else rows.index.argsort()
        aligned = estimator.for_series(T, y, training=slice(FIRST), order=order)._aligned
        found = aligned.densities({"Intercept": np.ones(1), "t": np.ones(1)}, 1).target[0]
        rates = np.exp(1 + table["t"] - table.dropna()["t"].mean())
        assert_allclose(found, np.nan_to_num(stats.poisson.logpmf(y, rates)))


def test_a_search_over_bambi_models_in_workers():
    bambi, table = pytest.importorskip("bambi"), _table()
    models, design = (
        [_line(bambi, table, spread) for spread in (0.1, 1)],
        np.c_[np.ones(N), T - T.mean()],
    )
    estimator, cv = PyMCEstimator(models[0], **SMALL), LeaveFutureOut(N - 4)
    search = LFOSearchCV(estimator, {"model": models}, cv=cv, n_jobs=2, refit=False).fit(T, Y)
    for result, spread in zip(search.results_, (0.1, 1), strict=True):
        assert_scores(result, Gaussian(spread * design).scores(first=N - 4))
    assert search.best_params_["model"] is models[1]


def test_a_state_space_model_of_pymc_extras():
    statespace = pytest.importorskip("pymc_extras.statespace")
    ar = statespace.BayesianSARIMAX(order=(1, 0, 0), verbose=False)
    with pm.Model(coords=ar.coords) as model:
        pm.Deterministic("sigma_state", pm.math.ones(()))
        pm.Uniform("ar_params", -0.95, 0.95, shape=1)
        ar.build_statespace_graph(pd.DataFrame({"y": Y}, DATES))

    # Its gradient takes minutes to compile, so the draws are given, all with phi = 0.57.
    reading = PyMCEstimator(model).for_series(T[:, None], Y, training=slice(0, FIRST))._aligned
    points = dict.fromkeys(reading.shapes, np.full((2000, 1), np.log(4)))
    first = stats.norm.logpdf(Y[0], 0, (1 - 0.57**2) ** -0.5)
    exact = np.append(first, stats.norm.logpdf(Y[1:], 0.57 * Y[:-1]))
    assert_allclose(reading.densities(points, 2000).target[0], exact, 1e-5)

    assert reading.program.lag_obstacle() is None
    paths = reading.filters(points, 0, 1).paths(FIRST, FIRST + 3, 0)
    spread = np.sqrt(np.cumsum(0.57 ** (2 * np.arange(3))))
    errors = (paths - Y[FIRST - 1] * 0.57 ** np.arange(1, 4)) / spread
    assert min(stats.kstest(lead, "norm").pvalue for lead in errors.T) > 1e-3


def test_a_state_space_model_forecasts_from_placeholders_and_not_from_nan():
    statespace = pytest.importorskip("pymc_extras.statespace")

    def built(future):
        ar = statespace.BayesianSARIMAX(order=(1, 0, 0), verbose=False)
        with pm.Model(coords=ar.coords) as model, warnings.catch_warnings(action="ignore"):
            pm.Deterministic("sigma_state", pm.math.ones(()))
            pm.Uniform("ar_params", -0.95, 0.95, shape=1)
            ar.build_statespace_graph(pd.DataFrame({"y": np.append(Y[:-3], [future] * 3)}, DATES))
        return PyMCEstimator(model)

    with pytest.raises(ValueError, match="typical value of y as a placeholder"):
        forecast(built(np.nan), None, Y[:-3])
    grid = np.linspace(-0.949, 0.949, 2000)
    weights = stats.norm.pdf(Y[0], 0, (1 - grid**2) ** -0.5)
    weights *= stats.norm.pdf(Y[1:-3], grid[:, None] * Y[:-4]).prod(axis=1)
    phi = np.random.default_rng(0).choice(grid, (2000, 1), p=weights / weights.sum())
    table = forecast(built(9.0), None, Y[:-3], horizon=3, posterior={"ar_params": phi})
    means = Y[-4] * (phi ** np.arange(1, 4)).mean(axis=0)
    assert_allclose(table["mean"], means, atol=4 * 1.5 / np.sqrt(2000))


def test_a_hidden_markov_chain_of_pymc_extras():
    chains = pytest.importorskip("pymc_extras.distributions")
    moves, means = np.array([[0.8, 0.2], [0.3, 0.7]]), np.array([0.0, 1.5])

    def model(y):
        first = pm.Categorical.dist([0.5, 0.5])
        states = chains.DiscreteMarkovChain("states", P=moves, init_dist=first, shape=len(y))
        pm.Normal("y", pm.Normal("level") + pm.math.constant(means)[states], observed=y)

    levels, belief, rows = np.linspace(-4, 4, 200), np.array([0.5, 0.5]), []
    for value in Y:  # the forward algorithm, at each level
        joint = belief * stats.norm.pdf(value, levels[:, None] + means)
        rows.append(np.log(joint.sum(axis=1)))
        belief = joint / joint.sum(axis=1, keepdims=True) @ moves
    exact = by_quadrature(np.column_stack(rows), stats.norm.logpdf(levels), first=N - 6)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*fits warned")  # Gibbs steps on a chain mix slowly
        cv = LeaveFutureOut(N - 6)
        assert_scores(cross_validate_lfo(PyMCEstimator(model, **SMALL), None, Y, cv=cv), exact)


def _marketing_version():
    if not find_spec("pymc_marketing"):
        pytest.skip("needs pymc-marketing")
    return Version(version("pymc-marketing"))


def test_a_marketing_mix_model_is_scored_on_the_scale_of_sales():
    if Version(pm.__version__).major > 5 and _marketing_version() < Version("0.19"):
        pytest.skip("this release of pymc-marketing cannot be imported under PyMC 6")
    mmm = pytest.importorskip("pymc_marketing.mmm")
    spend = np.random.default_rng(0).uniform(0, 100, N)
    X = pd.DataFrame({"date": DATES, "tv": spend})
    sales = pd.Series(150 + 60 * np.tanh(spend / 80) + 5 * noise(N), name="y")
    mix = pytest.importorskip("pymc_marketing.mmm.multidimensional").MMM(
        date_column="date",
        channel_columns=["tv"],
        adstock=mmm.GeometricAdstock(l_max=3),
        saturation=mmm.LogisticSaturation(),
    )
    with pytest.raises(ValueError, match=r"no data yet. Call its build_model\(X, y\)"):
        cross_validate_lfo(PyMCEstimator(mix), X, sales)
    mix.build_model(X, sales)
    estimator = PyMCEstimator(mix, sample_kwargs={"target_accept": 0.95}, **SMALL)
    result = cross_validate_lfo(estimator, X, sales, cv=LeaveFutureOut(N - 6), metrics="crps")

    fitted = estimator.fit(X[:-6], sales[:-6])
    p = {k: v.reshape(-1, 1) for k, v in fitted.named_parameters(fitted.draws_).items()}
    weights = p["adstock_alpha"] ** np.arange(3)
    lagged = np.stack([np.append(np.zeros(k), spend[: N - k]) for k in range(3)]) / spend.max()
    effect = np.tanh(p["saturation_lam"] * (weights @ lagged) / weights.sum(axis=1)[:, None] / 2)
    mean = sales.max() * (p["intercept_contribution"] + p["saturation_beta"] * effect)
    rows = stats.norm.logpdf(sales.to_numpy(), mean, sales.max() * p["y_sigma"])[:, -6:]
    assert_allclose(fitted.log_likelihood(X[-6:], sales[-6:], fitted.draws_), rows, 1e-6)
    assert_scores(result, by_quadrature(np.c_[0 * rows[:, 0], rows], 0 * rows[:, 0], first=1))
    assert np.abs(result.forecasts["mean"] - mean[:, -6:].mean(axis=0)).max() < 3


@pytest.mark.parametrize("geos", [[], ["south", "north", "east"]])
def test_each_class_of_marketing_mix_model_takes_its_table(geos):
    mmm = pytest.importorskip("pymc_marketing.mmm")
    rng, width = np.random.default_rng(0), max(len(geos), 1)
    spend = rng.uniform(0, 100, (N, width))
    sales = (150 + 60 * np.tanh(spend / 80) + rng.normal(0, 5, spend.shape)) * 10 ** np.arange(
        width
    )
    table = pd.DataFrame({"date": DATES.repeat(width), "tv": spend.ravel(), "y": sales.ravel()})
    options = {"date_column": "date", "channel_columns": ["tv"]}
    options |= {"adstock": mmm.GeometricAdstock(l_max=1), "saturation": mmm.LogisticSaturation()}
    if geos:
        table["geo"] = geos * N
        by_geo = {"method": "max", "dims": ()}
        options |= {"dims": ("geo",), "scaling": {"channel": by_geo, "target": by_geo}}
    mix = (pytest.importorskip("pymc_marketing.mmm.multidimensional") if geos else mmm).MMM(
        **options
    )
    mix.build_model(table.drop(columns="y"), table["y"])

    # The rows are in order of time, and those of each date in any order.
    table = table.sample(frac=1, random_state=0).sort_values("date", kind="stable")
    steps = table.index.to_numpy() // width
    prepared = PyMCEstimator(mix).for_series(
        table.drop(columns="y"), table["y"], training=slice(FIRST * width), steps=steps
    )
    aligned = pickle.loads(pickle.dumps(prepared))._aligned
    points = {k: np.repeat(v[None], 2000, axis=0) for k, v in aligned.evaluated.point.items()}
    p = {name: values[0] for name, values in aligned.program.constrained(points).items()}
    if geos:
        p = {
            name: one.ravel()[[mix.model.coords["geo"].index(geo) for geo in geos]]
            for name, one in p.items()
        }
    effect = p["saturation_beta"] * np.tanh(p["saturation_lam"] * spend / spend.max(axis=0) / 2)
    level = p.get("intercept_contribution", p.get("intercept"))
    mean, spread = sales.max(axis=0) * (level + effect), sales.max(axis=0) * p["y_sigma"]
    rows = stats.norm.logpdf(sales, mean, spread).ravel()[table.index]
    assert_allclose(aligned.densities(points, 2000).target[0], rows, 1e-6)
    paths = aligned.paths(points, (N - 1) * width, N * width, 0, lags=False)
    errors = (paths[:, table.index[-width:].argsort()] - mean[-1]) / spread
    assert min(stats.kstest(one, "norm").pvalue for one in errors.T) > 1e-3


def test_a_bambi_model_forecasts_the_rows_that_were_appended_to_its_data():
    bambi = pytest.importorskip("bambi")
    table = pd.DataFrame({"day": np.arange(N) // 2, "shop": ["a", "b"] * (N // 2), "x": noise(N)})
    table["y"] = np.random.default_rng(0).poisson(np.exp(1 + table["x"] / 2))
    known, future = table[:-4], table[-4:].drop(columns="y")
    model = bambi.Model("y ~ x + shop", known, family="poisson")
    fit = model.fit(1000, chains=2, cores=1, progressbar=False, random_seed=0)
    theirs = model.predict(fit, data=future, inplace=False).posterior["mu"].mean(["chain", "draw"])
    every, options = pd.concat([known, future]), {"groups": "day", "series": "shop", "pooled": True}
    with pytest.raises(ValueError, match="only the rows that it was built with. Append"):
        forecast(PyMCEstimator(model, independent_rows=True), every, "y", **options)

    longer = bambi.Model("y ~ x + shop", every.fillna({"y": 3}), family="poisson")
    estimator = PyMCEstimator(longer, independent_rows=True, **SMALL)
    for posterior in (None, fit):
        made = forecast(estimator, every, "y", posterior=posterior, **options)
        error = 4 * np.sqrt(float(theirs.max()) / 1000)
        assert_allclose(made.sort_values(["time", "series"])["mean"], theirs, atol=error)
