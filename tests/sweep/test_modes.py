"""Posteriors with several modes: mirror images, and distant ones that grow."""

import numpy as np
import pytest
from grid_models import GridModel, normal, quadrature
from numpy.testing import assert_allclose
from regression import KnownNoise, exact_draws, exact_score, regression_data
from scipy.special import logsumexp, softmax
from sklearn.base import BaseEstimator
from sklearn.model_selection import cross_val_score

from sklfo import LeaveFutureOut, LFOWarning, cross_validate_lfo

SHIFT = "level shift, fixed scale"
GRID = np.linspace(-5, 5, 4001)


def run_on_shift(model=GridModel, **options):
    grid = quadrature(SHIFT, 0)
    result = cross_validate_lfo(model(SHIFT, random_state=0), None, grid.y, **options)
    return result, np.diff(grid.log_evidences[20:])


@pytest.mark.parametrize("options", [{}, {"moment_match": True}], ids=str)
def test_a_distant_mode_brings_the_combined_method_and_the_result_names_it(options):
    result, exact = run_on_shift(**options)
    assert result.reliable and result.method == "combined"
    assert "method='forward' could not reach" in " ".join(result.notes)
    assert abs(result.elpd - exact.sum()) < 4 * result.mcse + 0.005  # the quadrature has an error
    assert_allclose(result.pointwise["elpd"], exact, atol=0.15)


def blocks_on_shift(series, seed, n_rows, horizon, **options):
    grid, cv = quadrature(SHIFT, series), LeaveFutureOut(20, horizon=horizon)
    model, evidences = GridModel(SHIFT, series, random_state=seed), grid.log_evidences[: n_rows + 1]
    result = cross_validate_lfo(model, None, grid.y[:n_rows], cv=cv, **options)
    return result, (evidences[horizon:] - evidences[:-horizon])[20:]


@pytest.mark.parametrize(
    ("series", "seed", "n_rows", "horizon"),
    [
        pytest.param(3, 6, 150, 1, id="a few draws of one fit reach it"),
        pytest.param(8, 17, 150, 4, id="it rises in the blocks before a refit"),
        pytest.param(1, 2, 103, 4, id="it rises in the last blocks"),
        pytest.param(0, 1, 101, 1, id="it rises in the last step"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*PSIS saves little")  # a last fit with two modes plans many
def test_a_mode_is_found_wherever_a_score_needs_it(series, seed, n_rows, horizon):
    result, exact = blocks_on_shift(series, seed, n_rows, horizon)
    assert result.reliable and result.method == "combined"
    assert_allclose(result.pointwise["elpd"], exact, atol=0.15 * np.sqrt(horizon))


def test_exact_refits_are_flagged_if_a_mode_rises_within_a_block():
    with pytest.warns(LFOWarning, match="second mode.*Use method='combined'"):
        result, exact = blocks_on_shift(1, 2, 103, 4, method="exact")
    assert not result.reliable and result.elpd < exact.sum() - 3


def test_the_scorer_finds_a_distant_mode_or_warns_of_it():
    class Keeping(GridModel):
        def fit(self, X, y):
            self.X_train_, self.y_train_ = X, y
            return super().fit(X, y)

    grid, cv = quadrature(SHIFT, 0), LeaveFutureOut(20, block_size=None)
    X, options = np.arange(150)[:, None], {"cv": cv, "scoring": cv.make_scorer()}
    total = cross_val_score(Keeping(SHIFT, random_state=0), X, grid.y, **options).sum()
    assert total == pytest.approx(grid.log_evidences[-1] - grid.log_evidences[20], abs=0.02)
    with pytest.warns(LFOWarning) as caught:
        cross_val_score(GridModel(SHIFT, random_state=0), X, grid.y, **options)
    assert any("second mode" in str(one.message) for one in caught)


def test_a_distant_mode_is_flagged_where_no_refit_is_allowed():
    with pytest.warns(LFOWarning, match="By origin 149 the posterior has a second mode"):
        result, exact = run_on_shift(k_threshold=np.inf)
    assert not result.reliable and result.method == "forward" and result.elpd < exact.sum() - 3


class StuckSampler(GridModel):
    """It never leaves the first level."""

    def sample_posterior(self):
        rng, grid = np.random.default_rng(self.random_state), np.linspace(-3, 3, 6001)[:, None]
        return rng.choice(grid, 4000, p=softmax(self._log_posterior(grid)))


@pytest.mark.parametrize("method", ["forward", "combined"])
def test_a_mode_that_the_sampler_misses_too_is_flagged(method):
    with pytest.warns(LFOWarning, match="second mode.*The fit there missed it too"):
        y = quadrature(SHIFT, 0).y[:112]  # later on, the first level is no mode at all
        result = cross_validate_lfo(StuckSampler(SHIFT, random_state=0), None, y, method=method)
    assert not result.reliable


class Square(BaseEstimator):
    """y ~ Normal(b^2 x + b z, 1). Once the modes are apart, its draws stay in the positive one."""

    def __init__(self, random_state=None):
        self.random_state = random_state

    def fit(self, X, y):
        self.X_train_, self.y_train_ = X, y
        return self

    def on_grid(self):
        return self.train_log_likelihood(GRID[:, None]).sum(axis=1) + self.log_prior(GRID[:, None])

    def sample_posterior(self):
        mass = softmax(self.on_grid())
        mass *= (GRID > 0) | (mass[len(GRID) // 2] > 1e-4 * mass.max())
        return np.random.default_rng(self.random_state).choice(GRID, (4000, 1), p=mass / mass.sum())

    def log_likelihood(self, X, y, draws):
        return normal(y - draws**2 * X[:, 0] - draws * X[:, 1])

    def train_log_likelihood(self, draws):
        return self.log_likelihood(self.X_train_, self.y_train_, draws)

    def unconstrain_draws(self, draws):
        return draws

    def constrain_draws(self, points):
        return points

    def log_prior(self, points):
        return -(points[:, 0] ** 2) / 2


def late_regressors(seed, tells_sign=0.0):
    rng, steps = np.random.default_rng(seed), np.arange(120)
    X = np.c_[rng.normal(size=120) * (steps >= 20), tells_sign * (steps >= 80)]
    return X, 2 * X[:, 0] + np.sqrt(2) * X[:, 1] + rng.normal(size=120)


@pytest.mark.parametrize("options", [{}, {"moment_match": True}, {"method": "combined"}], ids=str)
@pytest.mark.parametrize("seed", range(4))
def test_mirror_modes_do_not_move_the_total_by_log_2(options, seed):
    X, y = late_regressors(seed)
    result = cross_validate_lfo(Square(seed), X, y, **options)
    first, last = (logsumexp(Square().fit(X[:n], y[:n]).on_grid()) for n in (20, 120))
    assert result.reliable and result.method == options.get("method", "forward")
    assert abs(result.elpd - (last - first)) < 4 * result.mcse < np.log(2)


def test_a_lost_mode_that_is_no_mirror_image_is_flagged():
    with pytest.warns(LFOWarning, match="contradicts an earlier one"):
        X, y = late_regressors(0, 1.0)  # the low threshold brings fits before the sign is known
        result = cross_validate_lfo(Square(0), X, y, method="combined", k_threshold=0.3)
    assert not result.reliable


class WithSigns(KnownNoise):
    """Thirty more parameters, which flip together. They are 2 sd from zero, and touch no row.

    Its fits cover both signs on fewer than 70 rows, and one on more.
    """

    def sample_posterior(self):
        rng = np.random.default_rng(self.random_state)
        signs = rng.choice([-1, 1] if len(self.y_train_) < 70 else [1], (self.n_draws, 1))
        others = signs * rng.normal(2, 1, (self.n_draws, 30))
        return np.c_[exact_draws(self.X_train_, self.y_train_, self.n_draws, rng), others]

    def log_likelihood(self, X, y, draws, *, start=0):
        return super().log_likelihood(X, y, draws[:, :-30], start=start)

    def log_prior(self, points):
        modes = [-((points[:, -30:] - centre) ** 2).sum(axis=1) / 2 for centre in (-2, 2)]
        return super().log_prior(points[:, :-30]) + np.logaddexp(*modes)


def test_mirror_modes_that_differ_a_little_in_many_parameters():
    X, y = regression_data(100, 20)
    result = cross_validate_lfo(
        WithSigns(), X, y, cv=LeaveFutureOut(50), method="combined", random_state=0
    )
    assert result.reliable and "mirror modes" in " ".join(result.notes)
    assert (
        abs(result.elpd - exact_score(X, y, slice(50), range(50, 100)))
        < 4 * result.mcse
        < np.log(2)
    )
