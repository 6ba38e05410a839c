import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from estimators import NormalMean
from oracles import noise
from scipy import stats

from sklfo import LeaveFutureOut, LFOWarning, cross_validate_lfo

Y = pd.Series(noise(60), pd.date_range("2020-01-01", periods=60))


def altered(change):
    class Altered(NormalMean):
        def log_likelihood(self, X, y, draws):
            return change(super().log_likelihood(X, y, draws), np.asarray(y))

    return Altered(random_state=0)


def test_fixed_parameters_need_no_refit():
    result = cross_validate_lfo(
        altered(lambda values, y: 0 * values + stats.norm.logpdf(y)), None, Y
    )
    assert result.n_fits == 1 and result.reliable
    assert result.elpd == pytest.approx(stats.norm.logpdf(Y[20:]).sum())
    assert np.allclose(result.pointwise["ess"], 4000)


@pytest.mark.parametrize("horizon", [1, 3])
def test_an_impossible_observation(horizon):
    model = altered(lambda values, y: np.where(y == Y.iloc[40], -np.inf, values))
    with pytest.warns(LFOWarning, match=r"time step 40 \(2020-02-10.*impossible"):
        result = cross_validate_lfo(model, None, Y, cv=LeaveFutureOut(horizon=horizon))
    assert result.elpd == -np.inf and 41 in result.fit_origins
    assert result.pointwise.index[np.isinf(result.pointwise["elpd"])].tolist() == [
        *range(41 - horizon, 41)
    ]
    assert not result.pointwise["elpd"].isna().any()


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_an_invalid_likelihood_names_its_step(value):
    with pytest.raises(ValueError, match=r"time step 40 \(2020-02-10"):
        cross_validate_lfo(
            altered(lambda values, y: np.where(y == Y.iloc[40], value, values)), None, Y
        )


@pytest.mark.parametrize(
    "change", [np.transpose, lambda v: v.sum(axis=1), lambda v: v[:, :-1], lambda v: v[0]]
)
def test_wrong_shapes(change):
    with pytest.raises(ValueError, match=r"must return shape \(n_draws, n_rows\)"):
        cross_validate_lfo(altered(lambda values, y: change(values)), None, Y)


@pytest.mark.parametrize(
    ("n_draws", "message"), [(6, "6 draws are too few"), (100, "0.7 is too lax for 100")]
)
def test_few_draws(n_draws, message):
    with pytest.warns(LFOWarning, match=message):
        assert not cross_validate_lfo(NormalMean(n_draws, random_state=0), None, Y).reliable


@pytest.mark.filterwarnings("ignore:.*rest on a few draws")
def test_refits_at_most_origins_suggest_the_exact_method():
    with pytest.warns(LFOWarning, match="method='exact'"):
        result = cross_validate_lfo(NormalMean(random_state=0), None, Y + 3 * np.arange(60))
    exact = cross_validate_lfo(
        NormalMean(random_state=0), None, Y + 3 * np.arange(60), method="exact"
    )
    assert result.elpd == pytest.approx(exact.elpd)


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's address space limit")
def test_absurd_sizes_are_refused_under_a_memory_cap():
    script = """
import resource, numpy as np, pytest
from estimators import NormalMean
from sklfo import cross_validate_lfo
from sklfo.models import BayesianAR
class Unannounced(NormalMean):
    def __init__(self): pass
    def sample_posterior(self): return {"mean": np.zeros(4000)}
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 2**30,) * 2)
y = np.random.default_rng(0).normal(size=10**6)
for model in (NormalMean(), Unannounced(), BayesianAR(n_draws=10**10), BayesianAR(10**7)):
    with pytest.raises(ValueError, match="memory limit|must be an integer from"):
        cross_validate_lfo(model, None, y)
"""
    run = subprocess.run(
        [sys.executable, "-c", script],
        cwd=Path(__file__).parents[1],
        capture_output=True,
        text=True,
    )
    assert run.returncode == 0, run.stderr
