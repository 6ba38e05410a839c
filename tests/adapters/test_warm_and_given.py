"""Refits that start from an earlier fit, and the user's own fit as ``posterior``."""

import warnings

import numpy as np
import pytest
from harness import FIRST, LINE, SMALL, N, T, Y, assert_scores, score
from numpy.testing import assert_allclose
from oracles import noise
from sklearn.base import clone

from sklfo import LeaveFutureOut, LFOWarning, cross_validate_lfo, cross_validate_loo
from sklfo.adapters import NumPyroEstimator, PyMCEstimator
from sklfo.models import BayesianAR


class InNumPyro:
    def __init__(self):
        self.numpyro, self.jax = pytest.importorskip("numpyro"), pytest.importorskip("jax")
        self.estimator = NumPyroEstimator(self.model, **SMALL)

    def model(self, t, y, spread=1.0):
        sample, dist = self.numpyro.sample, self.numpyro.distributions
        a, b = sample("a", dist.Normal(0, spread)), sample("exp_b", dist.LogNormal())
        sample("y", dist.Normal(a + self.jax.numpy.log(b) * t), obs=y)

    def fit(self, n_rows=N, spread=1.0):
        kernel, options = self.numpyro.infer.NUTS(self.model), {"chain_method": "vectorized"}
        mcmc = self.numpyro.infer.MCMC(
            kernel, num_warmup=300, num_samples=500, num_chains=4, progress_bar=False, **options
        )
        mcmc.run(self.jax.random.PRNGKey(0), T[:n_rows], Y[:n_rows], spread)
        return mcmc

    def bare(self, fit):
        return fit.get_samples()


class InPyMC:
    def __init__(self):
        self.pm = pytest.importorskip("pymc")
        self.estimator = PyMCEstimator(self.model(T, Y), **SMALL)

    def model(self, t, y, spread=1.0):
        pm = self.pm
        with pm.Model() as model:
            a, b = pm.Normal("a", 0, spread), pm.LogNormal("exp_b")
            pm.Normal("y", a + pm.math.log(b) * t, observed=y)
        return model

    def fit(self, n_rows=N, spread=1.0):
        options = {"tune": 300, "chains": 2, "cores": 1, "progressbar": False, "random_seed": 0}
        with warnings.catch_warnings(action="ignore"):
            return self.pm.sample(model=self.model(T[:n_rows], Y[:n_rows], spread), **options)

    def bare(self, fit):
        return fit.posterior


@pytest.fixture(scope="module", params=[InNumPyro, InPyMC])
def library(request):
    library = request.param()
    library.estimator = library.estimator.for_series(T, Y, training=slice(0, FIRST))
    library.own_fit = library.fit()
    return library


def test_a_warm_refit_has_the_posterior_of_its_own_rows(library):
    start = clone(library.estimator).fit(T[:FIRST], Y[:FIRST]).warm_start_
    warm = clone(library.estimator.starting_from(start, brief=True)).fit(T, Y)
    named = warm.named_parameters(warm.draws_)
    assert len(warm.draws_) == 1000  # a cold fit would have had them all
    precision = np.eye(2) + LINE.design.T @ LINE.design
    errors = np.c_[named["a"], np.log(named["exp_b"])] - np.linalg.solve(precision, Y @ LINE.design)
    standard = errors @ np.linalg.cholesky(precision)
    assert_allclose(standard.mean(axis=0), 0, atol=4 / np.sqrt(500))
    assert_allclose(np.cov(standard.T), np.eye(2), atol=4 * np.sqrt(2 / 400))


@pytest.mark.parametrize("bare", [False, True])
def test_the_users_fit_serves_as_the_fit_on_all_rows(library, bare):
    given = library.bare(library.own_fit) if bare else library.own_fit
    result = score(library.estimator, method="combined", posterior=given)
    assert abs(result.elpd - LINE.scores().sum()) < 4 * result.mcse < 0.1
    assert any("given as posterior" in note for note in result.notes)


def test_the_users_draws_are_unconstrained_in_double_precision(library):
    values = {"a": noise(50), "exp_b": np.exp(noise(50, 1))}
    model = clone(library.estimator).fit(T[:FIRST], Y[:FIRST])
    points = np.column_stack(list(model._unconstrained(values).values()))
    for name, found in model.named_parameters(points).items():
        assert_allclose(found, values[name], rtol=1e-12)


def test_leave_one_out_of_the_users_fit_samples_nothing(library):
    never = clone(library.estimator).set_params(n_draws=2)
    result = cross_validate_loo(never, T, Y, cv=LeaveFutureOut(FIRST), posterior=library.own_fit)
    inverse = np.linalg.inv(LINE.design @ LINE.design.T + np.eye(N))
    exact = np.log(np.diag(inverse) / (2 * np.pi)) / 2 - (inverse @ Y) ** 2 / np.diag(inverse) / 2
    assert abs(result.elpd - exact[FIRST:].sum()) < 4 * result.mcse


@pytest.mark.parametrize(
    ("other", "cause"),
    [({"n_rows": 30}, "the first 30 of the 48 rows"), ({"spread": 0.2}, "other priors")],
)
def test_a_fit_of_other_rows_or_priors_is_refused(library, other, cause):
    fit = library.fit(**other)
    for given, message in [(fit, cause), (library.bare(fit), "do not follow")]:
        with pytest.raises(ValueError, match=message):
            score(library.estimator, method="combined", posterior=given)


@pytest.mark.parametrize(
    ("given", "options", "message"),
    [
        ({"a": noise(500)}, {}, "no draws of the model's 'exp_b'"),
        ({"a": noise(500), "exp_b": np.ones((500, 3))}, {}, r"shape \(500, 3\)"),
        ({"a": noise(500), "exp_b": noise(500)}, {}, "impossible"),
        ([1, 2], {}, "got a list"),
        ({}, {"method": "forward"}, "Pass method='combined'"),
        ({}, {"series": np.arange(N) % 2}, "each of the 2 series"),
    ],
)
def test_what_cannot_be_the_fit_is_refused_with_the_cause(library, given, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        score(library.estimator, posterior=given, **{"method": "combined"} | options)


def test_an_estimator_that_takes_no_posterior_says_so():
    with pytest.raises(TypeError, match="with_posterior.*leave out posterior="):
        score(BayesianAR(1), method="combined", posterior={})


def test_warm_exact_fits_are_the_same_from_workers_and_from_the_cache(tmp_path):
    pytest.importorskip("numpyro")

    def line(t, y):
        import numpyro

        normal = numpyro.distributions.Normal
        b = numpyro.sample("b", normal().expand([2]))
        numpyro.sample("y", normal(b[0] + b[1] * t), obs=y)

    estimator = NumPyroEstimator(line, **SMALL)
    runs = [{}, {"n_jobs": 2}, {"memory": tmp_path}, {"memory": tmp_path}]
    first, *others = (score(estimator, method="exact", **options) for options in runs)
    assert_scores(first, LINE.scores())
    assert [one.elpd for one in others] == [first.elpd] * 3


def test_chains_that_never_move_spoil_the_result():
    pm, y = pytest.importorskip("pymc"), 1e-7 * (2 + noise(40))
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mu", 0, 10), 1e-7, observed=y)
    estimator = PyMCEstimator(model, sample_kwargs={"step": pm.Metropolis}, **SMALL)
    with pytest.warns(LFOWarning) as caught:
        result = cross_validate_lfo(estimator, None, y, cv=LeaveFutureOut(38))
    assert "never moved" in str(caught[0].message)
    assert not result.reliable
