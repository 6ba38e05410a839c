"""Statistical targets, over many series or seeds."""

import numpy as np
import pytest
from estimators import FullNormalMean, NormalMean, PoissonRate, count_densities, mean_densities
from oracles import assert_within_mcse, conjugate_evidence, noise
from scipy.signal import lfilter

from sklfo import LeaveFutureOut, cross_validate_lfo
from sklfo._numerics.autocorrelation import standard_error_of_sum
from sklfo.datasets import make_paper_series
from sklfo.models import BayesianAR, ConjugateRegression, InverseGamma, Normal

MODES = {"forward": {}, "combined": {"method": "combined"}, "matched": {"moment_match": True}}
WEAK = ConjugateRegression(
    intercept_prior=Normal(0, 50), coef_prior=Normal(0, 50), variance_prior=InverseGamma(1, 1)
)


def quadratic(seed):
    X, y = make_paper_series("quadratic", random_state=seed)
    return np.hstack([X, X**2]), y


def closed_form(X, y, first):
    design = np.c_[np.ones(len(y)), X]
    whole, start = (
        conjugate_evidence(design[:n], y[:n], [0] * 3, [50] * 3, 1, 1) for n in (len(y), first)
    )
    return whole - start


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


@pytest.mark.slow
def test_on_100_quadratic_series():
    errors, fits = {mode: [] for mode in MODES}, {mode: [] for mode in MODES}
    for seed in range(100):
        X, y = quadratic(seed)
        exact = closed_form(X, y, 25)
        for mode in MODES if seed < 20 else ["forward"]:  # only it is noisy enough to need them all
            result = cross_validate_lfo(
                WEAK, X, y, cv=LeaveFutureOut(25), random_state=seed, **MODES[mode]
            )
            errors[mode].append(result.elpd - exact)
            fits[mode].append(result.n_fits)
    assert rms(errors["forward"]) <= 0.3
    assert abs(np.mean(errors["forward"])) < 3 * np.std(errors["forward"]) / 10
    assert np.mean(fits["forward"]) <= 4
    assert rms(errors["combined"]) <= 0.01
    assert np.mean(fits["combined"]) <= 2 * np.mean(fits["forward"])
    assert rms(errors["matched"]) <= 0.03
    assert np.mean(fits["matched"]) <= 1.3


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("horizon", [1, 4])
@pytest.mark.slow
def test_mcse_matches_the_spread_over_seeds(mode, horizon):
    X, y = quadratic(0)
    cv = LeaveFutureOut(25, horizon=horizon)
    runs = [
        cross_validate_lfo(ConjugateRegression(), X, y, cv=cv, random_state=seed, **MODES[mode])
        for seed in range(20)
    ]
    assert 0.5 < rms([run.mcse for run in runs]) / np.std([run.elpd for run in runs], ddof=1) < 2


def test_mcse_allows_for_autocorrelated_chains():
    class Sticky(NormalMean):
        n_chains_ = 4

        def sample_posterior(self):
            shocks = noise((4, 1200), self.random_state) * np.sqrt(1 - 0.9**2)
            return {
                "mean": self.mean_ + self.sd_ * lfilter([1], [1, -0.9], shocks)[:, 200:].ravel()
            }

    runs = [cross_validate_lfo(Sticky(), None, noise(60), random_state=seed) for seed in range(30)]
    assert 0.5 < rms([run.mcse for run in runs]) / np.std([run.elpd for run in runs], ddof=1) < 2
    assert np.median([run.pointwise["ess"].iloc[0] for run in runs]) < 4000 / 8


@pytest.mark.parametrize(
    ("moving", "lagging", "overlap"), [([1], [1], 0), ([1] * 4, [1], 3), ([1], [1, -0.7], 0)]
)
def test_standard_error_of_a_correlated_sum(moving, lagging, overlap):
    series = lfilter(moving, lagging, noise((400, 350)))[:, 50:]
    errors = np.array([standard_error_of_sum(values, overlap) for values in series])
    assert np.mean(np.abs(series.sum(axis=1)) < 2 * errors) > 0.9
    assert rms(errors) == pytest.approx(np.sqrt(300) * sum(moving) / sum(lagging), rel=0.15)


def test_lake_huron(huron):
    def runs(horizon):
        cv = LeaveFutureOut(20, horizon=horizon)
        return [
            cross_validate_lfo(BayesianAR(4, random_state=seed), *huron, cv=cv) for seed in range(5)
        ]

    one, four = runs(1), runs(4)
    exact = cross_validate_lfo(BayesianAR(4, random_state=0), *huron, method="exact")
    assert np.mean([run.elpd for run in one]) == pytest.approx(-92.5, abs=1)
    assert np.mean([run.elpd for run in one]) == pytest.approx(exact.elpd, abs=0.5)
    assert np.mean([run.elpd for run in four]) == pytest.approx(-352, abs=4)
    assert np.mean([run.n_fits for run in one]) <= 4
    assert exact.n_fits == 78


@pytest.mark.slow
def test_moment_matching_on_a_skewed_posterior():
    errors, moves = [], 0
    for seed in range(10):
        y = np.random.default_rng(seed).poisson(0.15, 1500)
        result = cross_validate_lfo(
            PoissonRate(seed), None, y, cv=LeaveFutureOut(3), moment_match=True
        )
        errors.append((result.elpd - count_densities(y, 3).sum()) / result.mcse)
        moves += result.pointwise["moment_matched"].sum()
    assert rms(errors) < 2
    assert moves >= 10


def test_backward_moment_matching():
    y = noise(150)
    options = {"cv": LeaveFutureOut(5), "method": "backward", "k_threshold": 0.6, "random_state": 0}
    result = cross_validate_lfo(FullNormalMean(), None, y, moment_match=True, **options)
    assert_within_mcse(result, mean_densities(y, 5))
    assert result.n_fits < cross_validate_lfo(FullNormalMean(), None, y, **options).n_fits
