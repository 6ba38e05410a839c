"""A normal that is bent to follow funnels, against funnels whose density is known."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

from sklfo._numerics.autocorrelation import variance_from_influence
from sklfo._numerics.evidence import bridged_evidence
from sklfo._numerics.moment_matching import Affine
from sklfo._numerics.warping import Warp, spread_drivers

N_DRAWS, N_MEMBERS = 2000, 15
EVEN = np.full(N_DRAWS, 1 / N_DRAWS)
SPREADS = [N_MEMBERS + 1, 2 * N_MEMBERS + 3]


def two_groups(seed):
    """Each group has its members, then their mean, and then the log of their spread."""
    rng, columns = np.random.default_rng(seed), []
    for _ in SPREADS:
        mean, log_sd = rng.normal(size=(N_DRAWS, 1)), rng.normal(0, 0.5, (N_DRAWS, 1))
        columns += [rng.normal(mean, np.exp(log_sd), (N_DRAWS, N_MEMBERS)), mean, log_sd]
    return np.hstack(columns)


def log_density(points):
    groups = points.reshape(len(points), 2, -1)
    members, mean, log_sd = groups[..., :-2], groups[..., -2:-1], groups[..., -1:]
    terms = (
        norm.logpdf(members, mean, np.exp(log_sd)),
        norm.logpdf(mean),
        norm.logpdf(log_sd, 0, 0.5),
    )
    return sum(term.sum(axis=(1, 2)) for term in terms)


@pytest.mark.parametrize("seed", range(3))
def test_the_spreads_are_found_and_a_normal_has_none(seed):
    assert sorted(spread_drivers(two_groups(seed), N_DRAWS)) == SPREADS
    rng = np.random.default_rng(seed)
    for n_dims in (1, 2, 100):
        points = rng.normal(size=(N_DRAWS, n_dims)) @ rng.normal(size=(n_dims, n_dims))
        assert spread_drivers(points, N_DRAWS) == []
    assert isinstance(Warp.of(points, EVEN, []), Affine)


def test_the_map_is_invertible_and_its_density_has_its_jacobian():
    warp, step = Warp.of(two_groups(0), EVEN, SPREADS), 1e-6
    standard = np.random.default_rng(1).normal(size=(6, SPREADS[-1] + 1))
    standard[-1, :2] = 6  # beyond the drivers' limits
    assert_allclose(warp.inverse(warp(standard)), standard, atol=1e-8)
    for z, found in zip(standard, warp.log_normal_density(standard), strict=True):
        nudges = step * np.eye(len(z))
        jacobian = (warp(z + nudges) - warp(z - nudges)) / (2 * step)
        assert_allclose(found, -z @ z / 2 - np.linalg.slogdet(jacobian)[1], atol=1e-4)


def test_bending_makes_the_evidence_of_a_funnel_more_precise_and_its_error_stays_honest(
    monkeypatch,
):
    def errors_and_mcses():
        for seed in range(12):
            points = two_groups(seed)
            options = {
                "at_points": log_density(points),
                "n_passes": 1,
                "r_eff": 1,
                "seed": 99 + seed,
            }
            found = bridged_evidence(log_density, points, EVEN, **options)
            error = found.log_value + points.shape[1] / 2 * np.log(2 * np.pi)  # the integral is 1
            yield error, np.sqrt(variance_from_influence(found.influence, 1))

    errors, mcses = np.transpose(list(errors_and_mcses()))
    # The RMS of 12 standard normals lies between these bounds 999 times in 1,000.
    assert 0.4 < np.sqrt(np.mean((errors / mcses) ** 2)) < 1.7
    monkeypatch.setattr("sklfo._numerics.evidence.spread_drivers", lambda *_: [])
    assert mcses.mean() < np.mean([mcse for _, mcse in errors_and_mcses()]) / 2
