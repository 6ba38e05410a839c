"""How the sweep calls the likelihood: seldom, on few rows, and with no effect on the answer."""

import numpy as np
import pytest
from estimators import FullNormalMean, NormalMean
from numpy.testing import assert_allclose
from oracles import column, noise, slow_psis
from scipy.special import logsumexp

from sklfo import LeaveFutureOut, cross_validate_lfo

NEVER_REFIT = 100.0
ROWS = []


class WithoutStart(NormalMean):
    def log_likelihood(self, X, y, draws):
        ROWS.append(len(y))
        return super().log_likelihood(X, y, draws)


class WithStart(FullNormalMean):
    def sample_posterior(self):
        return {"mean": self.mean_ + self.sd_ * noise(self.n_draws)}

    def log_likelihood(self, X, y, draws, *, start=0):
        ROWS.append(len(y) - start)
        return super().log_likelihood(X, y[start:], draws)


def rows_per_call(estimator, n_rows, **options):
    ROWS.clear()
    cross_validate_lfo(estimator, column(n_rows), noise(n_rows), random_state=0, **options)
    return ROWS


def test_work_is_linear_without_start():
    assert sum(rows_per_call(WithoutStart(1000), 3000)) < 4 * 3000


@pytest.mark.parametrize("layout", [{}, {"gap": 3}, {"max_train_size": 400}], ids=str)
def test_origins_share_calls(layout):
    assert len(rows_per_call(WithStart(1000), 1400, cv=LeaveFutureOut(400, **layout))) < 100


def test_a_long_step_is_crossed_in_pieces():
    assert max(rows_per_call(WithStart(), 9000, cv=LeaveFutureOut(2000, step=3000))) < 100


def test_steps_of_many_rows_are_taken_a_few_at_a_time():
    groups = np.arange(20_000) // 200
    assert max(rows_per_call(WithStart(), 20_000, cv=LeaveFutureOut(60), groups=groups)) < 1000


@pytest.mark.filterwarnings("ignore::sklfo.LFOWarning")  # about the lax threshold
@pytest.mark.parametrize(
    ("method", "window"), [("forward", None), ("forward", 150), ("backward", None)]
)
@pytest.mark.parametrize(("horizon", "gap"), [(1, 0), (3, 0), (3, 4)])
@pytest.mark.parametrize("step", [1, 7, 45])
def test_batches_equal_one_origin_at_a_time(method, window, horizon, gap, step):
    y = noise(240)
    cv = LeaveFutureOut(120, horizon=horizon, gap=gap, step=step, max_train_size=window)
    result = cross_validate_lfo(WithStart(), None, y, cv=cv, method=method, k_threshold=NEVER_REFIT)
    (fitted_at,) = result.fit_origins
    model = WithStart().fit(None, y[:fitted_at])
    values = model.log_likelihood(None, y, model.sample_posterior())

    for origin, row in result.pointwise.query("not refit").iterrows():
        known = values[:, max(0, origin - (window or origin)) : origin].sum(axis=1)
        log_weights, k = slow_psis(known - values[:, :fitted_at].sum(axis=1))
        block = values[:, origin + gap : origin + gap + horizon].sum(axis=1)
        assert_allclose([row.elpd, row.pareto_k], [logsumexp(log_weights + block), k], atol=1e-8)
