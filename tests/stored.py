"""One of every picklable public class, and the numbers that each gives.

``python tests/stored.py FOLDER`` stores them in today's format. Stored objects name the functions
here, so those must stay.
"""

import pickle
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats
from sklearn.base import clone

import sklfo
from sklfo import adapters, models

TIME = np.arange(44.0)[:, None] / 44
Y = np.sin(np.arange(44.0) ** 2) + TIME[:, 0]
TRAIN, TEST = (TIME[:36], Y[:36]), (TIME[36:], Y[36:])


def sample_mean(X, y, seed):
    return np.random.default_rng(seed).normal(y.mean(), len(y) ** -0.5, 800)


def unit_normal(X, y, mean):
    return stats.norm.logpdf(y, mean[:, None])


def prefix_likelihood(n_train, seed):
    return unit_normal(TIME, Y, sample_mean(TIME, Y[:n_train], seed))


def walk_on(level, draws, row, rng):
    return rng.normal(level, 0.5)


def level_density(value, level, draws, row):
    return stats.norm.logpdf(value, level)


def in_pymc(t, y):
    import pymc as pm

    sigma, b = pm.HalfNormal("sigma"), pm.Normal("b", shape=2)
    pm.Normal("y", b[0] * y[:-1] + b[1] * t[1:], sigma, observed=y[1:])


def in_numpyro(t, y):
    import numpyro
    import numpyro.distributions as dist

    sigma = numpyro.sample("sigma", dist.HalfNormal())
    b = numpyro.sample("b", dist.Normal().expand([2]))
    numpyro.sample("y", dist.Normal(b[0] * y[:-1] + b[1] * t[1:], sigma), obs=y[1:])


IN_STAN = """
data { int N; vector[N] y; }
parameters { real level; }
model { level ~ std_normal(); y ~ normal(level, 1); }
generated quantities {
  vector[N] log_lik;
  for (t in 1:N) log_lik[t] = normal_lpdf(y[t] | level, 1);
}
"""


# It has latent states, and takes constants from y.
STATES_IN_STAN = """
data { int N; vector[N] y; }
parameters { vector[N] shock; }
model { shock ~ std_normal(); y ~ normal(mean(y) + 0.1 * cumulative_sum(shock), sd(y)); }
"""


def core_objects():
    small = {"n_draws": 800, "random_state": 0}
    priors = {
        "ar_prior": models.Normal(0, 0.4),
        "intercept_prior": models.StudentT(3, 0, 2),
        "sigma_prior": models.LogNormal(0, 1),
    }
    conjugate = models.ConjugateRegression(variance_prior=models.InverseGamma(2, 1), **small)
    estimators = {
        "BayesianAR": models.BayesianAR(2, degree=1, **priors, **small),
        "BayesianTrend": models.BayesianTrend(2, **small),
        "BayesianGP": models.BayesianGP(4, domain=(0, 1), **small),
        "ConjugateRegression": conjugate,
        "BayesianRidgeEstimator": adapters.BayesianRidgeEstimator(calibration_size=20, **small),
        "FunctionEstimator": adapters.FunctionEstimator(sample_mean, unit_normal, random_state=0),
        "PrefixEstimator": adapters.PrefixEstimator(prefix_likelihood, random_state=0),
        "seasonal": models.BayesianAR(seasonality={12: 2}, **small),
        "SeasonalNaive": models.SeasonalNaive(4, drift=True, **small),
        "Refittable": sklfo.Refittable(models.ConjugateRegression(**small)),
    }
    cv = sklfo.LeaveFutureOut(30, horizon=2, block_size=None)
    dated = pd.Series(Y, pd.period_range("2001-01", periods=len(Y), freq="M"))
    results = {
        name: sklfo.cross_validate_lfo(
            estimators[name], TIME, dated, cv=cv, metrics=["crps", "coverage", "pit"], audit=1
        )
        for name in ("BayesianAR", "ConjugateRegression")
    }
    panel = {"groups": np.arange(44) // 2, "series": ["a", "b"] * 22, "pooled": True}
    panel |= {"cv": sklfo.LeaveFutureOut(18), "metrics": ["mase", "crps"]}
    pooled = {
        name: sklfo.cross_validate_lfo(estimators[model], TIME, Y, **panel)
        for name, model in [("line", "ConjugateRegression"), ("naive", "SeasonalNaive")]
    }
    spans = sklfo.LeaveFutureOut(origins=["2003-02-01", "2003-07-01"], horizon="90 days")
    error = sklfo.FitError("The fit at origin 31 failed.")
    error.origin, error.partial_result = 31, results["BayesianAR"]
    search = sklfo.LFOSearchCV(models.BayesianTrend(**small), {"degree": [0, 1]}, cv=cv)
    return {name: estimator.fit(*TRAIN) for name, estimator in estimators.items()} | {
        "unfitted": models.BayesianAR(1, **small),
        "LFOResult": results["BayesianAR"],
        "several series": sklfo.cross_validate_lfo(
            conjugate, TIME, Y, series=["a", "b"] * 22, cv=sklfo.LeaveFutureOut(18)
        ),
        "pooled": pooled["line"],
        "mixture": sklfo.stack(pooled),
        "given forecasts": sklfo.score_forecasts(pooled["line"].forecasts, like=pooled["naive"]),
        "forecast": sklfo.forecast(estimators["SeasonalNaive"], None, Y, horizon=2),
        "moved draws": sklfo.cross_validate_lfo(conjugate, TIME, Y, moment_match=True),
        "tracked": sklfo.cross_validate_lfo(
            conjugate, TIME, Y, metrics=["mase", "wis"], track_parameters=True
        ),
        "durations": sklfo.cross_validate_lfo(conjugate, TIME, dated, cv=spans, metrics="mase"),
        "listed origins": sklfo.LeaveFutureOut(origins=[30, 35], horizon=2),
        "ParticleFilter": sklfo.ParticleFilter(np.ravel, walk_on, level_density, n_particles=8),
        "leave-one-out": sklfo.cross_validate_loo(conjugate, TIME, Y, k_threshold=2),
        "comparison": sklfo.compare(results),
        "LFOSearchCV": search.fit(*TRAIN),
        "LeaveFutureOut": cv,
        "PSISLFOScorer": sklfo.PSISLFOScorer(horizon=2),
        "matched scorer": cv.make_scorer(k_threshold=0.6),
        "PSISResult": sklfo.psis(Y),
        "FitError": error,
        "LFOWarning": sklfo.LFOWarning("Look again."),
        "function": sklfo.cross_validate_lfo,
    }


def dated_tables():
    """Calendars that stored models have read, each with an absent date and rows to come."""
    hours = pd.date_range("2021-10-29", periods=90, freq="h", tz="Europe/Berlin")
    clocks = {
        "weekdays": (
            pd.bdate_range("2021-03-03 16:00", periods=90, normalize=False),
            ["weekly", 7],
        ),
        "months": (pd.date_range("2001-01-31", periods=90, freq="ME"), ["yearly"]),
        "days": (pd.date_range("2021-02-01", periods=90, tz="Europe/Berlin"), {"yearly": 1, 7: 2}),
        "offsets": (hours.astype(str).to_numpy(object), ["daily"]),
    }
    rows, y = np.r_[:20, 22:63, 66:90], np.sin(np.arange(85.0) ** 2)
    return {name: (pd.DataFrame({0: t[rows]}), y, seasons) for name, (t, seasons) in clocks.items()}


def dated_numbers(model, X, y):
    draws = model.sample_posterior()[:3]
    return np.append(model.predict(X), model.log_likelihood(X[60:], y[60:], draws)).tolist()


def store_dated(path):
    pd.options.future.infer_string = False
    entries = {}
    for name, (X, y, seasons) in dated_tables().items():
        model = models.BayesianAR(seasonality=seasons, n_draws=100, random_state=0)
        entries[name] = model.fit(X[:60], y[:60]), dated_numbers(model, X, y)
    Path(path).write_bytes(pickle.dumps(entries))


def program_objects(adapter, model):
    estimator = adapter(model, n_draws=800, n_chains=2, n_warmup=300, random_state=0)
    return {adapter.__name__: estimator.fit(*TRAIN)}


def store_prepared(path):
    """Adapters that have been shown a series, a warm start or a posterior, but not yet fitted."""
    from statsmodels.tsa.api import SARIMAX

    small, entries = {"n_draws": 800, "random_state": 0}, {}
    in_jax = adapters.NumPyroEstimator(in_numpyro, n_chains=2, n_warmup=300, **small)
    for group, estimator in [
        ("numpyro", in_jax),
        ("stanli", adapters.StanEstimator(IN_STAN, **small)),
        ("statsmodels", adapters.StatsmodelsEstimator(SARIMAX(Y, TIME), **small)),
    ]:
        entries[f"{group}/for_series"] = estimator.for_series(TIME, Y, training=slice(0, 36))
    fitted = clone(in_jax).fit(*TRAIN)
    entries["numpyro/starting_from"] = in_jax.starting_from(fitted.warm_start_, brief=True)
    entries["numpyro/with_posterior"] = in_jax.with_posterior(
        fitted.named_parameters(fitted.draws_)
    )
    stored = {k: (pickle.dumps(v), later_scores(v).tolist()) for k, v in entries.items()}
    Path(path).write_bytes(pickle.dumps(stored))


def later_scores(prepared):
    """The mean log likelihood of each test row after a fit, and its standard deviation."""
    fitted = clone(prepared).fit(*TRAIN)
    values = fitted.log_likelihood(*TEST, fitted.sample_posterior())
    return np.array([values.mean(axis=0), values.std(axis=0)])


def numbers(stored):
    """What a user would get out of the object, as an array."""
    return np.concatenate([np.ravel(part).astype(float) for part in _parts(stored)])


def _parts(stored):
    if isinstance(stored, sklfo.LFOResult):
        frames = [
            stored.pointwise,
            stored.leadwise,
            stored.forecasts,
            stored.audit,
            stored.parameters,
            stored.weights,
        ]
        tables = [frame.select_dtypes("number") for frame in frames if frame is not None]
        return [stored.elpd, stored.se, stored.mcse, stored.n_fits, stored.reliable, *tables]
    if isinstance(stored, sklfo.LFOSearchCV):
        own = [stored.best_score_, stored.predict(TEST[0]), stored.cv_results_["se_diff"]]
        return own + _parts(stored.best_result_)
    if isinstance(stored, sklfo.LeaveFutureOut):
        return next(stored.split(TIME))
    if isinstance(stored, sklfo.PSISLFOScorer):
        fitted = adapters.FunctionEstimator(sample_mean, unit_normal, random_state=0).fit(*TRAIN)
        return [stored(fitted, *TEST)]
    if isinstance(stored, sklfo.ParticleFilter):
        return [stored.n_particles, stored.log_likelihood(Y[:3], np.zeros(5)).shape]
    if isinstance(stored, sklfo.FitError):
        return [stored.origin, *_parts(stored.partial_result)]
    if isinstance(stored, sklfo.LFOWarning):
        return [len(str(stored))]
    if isinstance(stored, pd.DataFrame):
        return [stored.to_numpy(float)]
    if isinstance(stored, sklfo.PSISResult):
        return stored
    if stored is sklfo.cross_validate_lfo:
        return [1]
    if not hasattr(stored, "X_train_"):
        return [stored.order, stored.n_draws]
    draws = stored.sample_posterior()
    parts = [stored.log_likelihood(*TEST, draws)[:5], stored.train_log_likelihood(draws)[:5]]
    return parts + ([stored.log_prior(draws)[:5]] if hasattr(stored, "log_prior") else [])


def store(folder):
    from statsmodels.tsa.api import SARIMAX

    arima = adapters.StatsmodelsEstimator(SARIMAX(Y, TIME), n_draws=800, random_state=0)
    in_view = adapters.StanEstimator(STATES_IN_STAN, n_draws=100, n_chains=1, random_state=0)
    with_states = {"with states": in_view.for_series(TIME, Y, training=slice(0, 36)).fit(*TRAIN)}
    for group, objects in [
        ("core", core_objects()),
        ("pymc", program_objects(adapters.PyMCEstimator, in_pymc)),
        ("numpyro", program_objects(adapters.NumPyroEstimator, in_numpyro)),
        ("stanli", program_objects(adapters.StanEstimator, IN_STAN) | with_states),
        ("statsmodels", {"StatsmodelsEstimator": arima.fit(*TRAIN)}),
    ]:
        entries = {name: (pickle.dumps(v), numbers(v).tolist()) for name, v in objects.items()}
        Path(folder, f"{group}.pickle").write_bytes(pickle.dumps(entries))


if __name__ == "__main__":
    import stored  # so that the model functions are stored under this module's name

    stored.store(sys.argv[1])
    stored.store_dated(f"{sys.argv[1].rstrip('/')}_dated.pickle")
    stored.store_prepared(f"{sys.argv[1].rstrip('/')}_prepared.pickle")
