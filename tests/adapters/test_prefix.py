import re
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest
from estimators import lag_densities, lag_posterior, mean_densities, mean_posterior
from oracles import assert_within_mcse, column, noise
from scipy import stats
from sklearn.model_selection import cross_val_score

from sklfo import LeaveFutureOut, cross_validate_lfo
from sklfo.adapters import PrefixEstimator
from sklfo.datasets import make_series

Y = make_series(100, ar=[0.6], random_state=0)[1]


def sample(n_train, seed):
    phi = np.random.default_rng(seed).normal(*lag_posterior(Y[:n_train]), (4, 1000, 1))
    return stats.norm.logpdf(Y, phi * np.append(0, Y[:-1]))


@pytest.mark.parametrize("method", ["forward", "exact", "backward", "combined"])
def test_every_method(method):
    options = {"cv": LeaveFutureOut(5, horizon=2), "method": method, "k_threshold": 0.5}
    result = cross_validate_lfo(PrefixEstimator(sample, random_state=0), None, Y, **options)
    exact = lag_densities(Y, 5)
    assert_within_mcse(result, exact[1:] + exact[:-1])


@pytest.mark.parametrize("block_size", [1, 40, None])
def test_in_the_scorer(block_size):
    cv, model = LeaveFutureOut(3, block_size=block_size), PrefixEstimator(sample, random_state=0)
    found = cross_val_score(
        model, column(100), Y, cv=cv, scoring=cv.make_scorer(), error_score="raise"
    )
    error = cross_validate_lfo(model, None, Y, cv=cv).mcse
    assert abs(found.sum() - lag_densities(Y, 3).sum()) < 4 * error


def test_missing_rows_keep_their_place():
    y = np.where(np.arange(60) % 7 == 3, np.nan, noise(60))

    def with_holes(n_train, seed):
        seen = y[:n_train][~np.isnan(y[:n_train])]
        return stats.norm.logpdf(
            y, np.random.default_rng(seed).normal(*mean_posterior(seen), (4000, 1))
        )

    result = cross_validate_lfo(PrefixEstimator(with_holes, random_state=0), None, y)
    assert_within_mcse(result, mean_densities(y, 20))


@pytest.mark.parametrize(
    ("function", "options"),
    [
        (lambda n, seed: sample(n, seed)[..., :n], {}),
        (lambda n, seed: sample(n, seed).T, {}),
        (sample, {"series": np.arange(100) // 50}),
    ],
    ids=["training rows only", "transposed", "several series"],
)
def test_the_wrong_rows_are_refused(function, options):
    with pytest.raises(ValueError, match="all the rows of one series"):
        cross_validate_lfo(PrefixEstimator(function), None, Y, **options)


@pytest.mark.parametrize("layout", [{"gap": 1}, {"max_train_size": 30}], ids=str)
def test_gaps_and_windows_are_refused(layout):
    cv = LeaveFutureOut(**layout)
    with pytest.raises(ValueError, match="FunctionEstimator"):
        cross_validate_lfo(
            PrefixEstimator(lambda *_: pytest.fail()), None, Y, cv=cv, method="exact"
        )
    with pytest.raises(ValueError, match="FunctionEstimator"):
        cross_val_score(
            PrefixEstimator(sample),
            column(100),
            Y,
            cv=cv,
            scoring=cv.make_scorer(),
            error_score="raise",
        )


@pytest.mark.skipif(not find_spec("stan"), reason="needs PyStan")
def test_a_stan_program():
    script = Path(__file__).parents[2] / "examples" / "stan_model.py"
    run = subprocess.run([sys.executable, script], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    elpd, mcse = (
        float(re.search(rf"\b{name} +(-?[\d.]+)", run.stdout)[1]) for name in ("ELPD", "MCSE")
    )
    assert abs(elpd - lag_densities(Y, 5).sum()) < 4 * mcse < 1
