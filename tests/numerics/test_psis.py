import json
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from oracles import noise, slow_psis

from sklfo import LFOWarning, psis

CASES = json.loads((Path(__file__).parents[1] / "data" / "psis_loo.json").read_text())


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
def test_equals_r_loo(case):
    result = psis(case["log_ratios"], r_eff=case["r_eff"])
    assert result.pareto_k == pytest.approx(case["pareto_k"], abs=1e-8)
    assert_allclose(result.log_weights, case["log_weights"], atol=1e-8, rtol=0)
    assert result.ess == pytest.approx(
        case["r_eff"] / np.exp(2 * np.array(case["log_weights"])).sum()
    )


def test_a_batch_with_its_own_r_eff_equals_r_loo():
    cases = [case for case in CASES if len(case["log_ratios"]) == 1000]
    ratios = np.reshape([case["log_ratios"] for case in cases], (2, 2, 1000))
    result = psis(np.asfortranarray(ratios), r_eff=np.reshape([c["r_eff"] for c in cases], (2, 2)))
    assert_allclose(result.pareto_k.ravel(), [case["pareto_k"] for case in cases], atol=1e-8)
    assert_allclose(result.log_weights.reshape(4, -1), [c["log_weights"] for c in cases], atol=1e-8)


@given(st.integers(0, 999), st.integers(25, 3000), st.floats(0.01, 30), st.floats(0.1, 1.5))
def test_equals_the_slow_version(seed, n_draws, spread, r_eff):
    ratios = spread * noise(n_draws, seed)
    result, (log_weights, k) = psis(ratios, r_eff=r_eff), slow_psis(ratios, r_eff)
    assert result.pareto_k == pytest.approx(k, abs=1e-8)
    assert_allclose(result.log_weights, log_weights, atol=1e-7)


@pytest.mark.parametrize("shape", [-1, -1e-6, 1e-6, 0.7, 5, 30])
@pytest.mark.parametrize("n_draws", [320, 4000, 200_000])
def test_bounded_exponential_and_very_heavy_tails(shape, n_draws):
    survival = (np.arange(n_draws) + 0.5) / n_draws
    ratios = np.log(np.expm1(-shape * np.log(survival)) / shape)
    result, (log_weights, k) = psis(ratios), slow_psis(ratios)
    assert result.pareto_k == pytest.approx(k, abs=1e-8)
    assert_allclose(result.log_weights, log_weights, atol=1e-8)


@given(
    st.lists(
        st.sampled_from([-np.inf, -900.0, -3.0, 0.0, 1e-14, 1.0]) | st.floats(-1e3, 1e3),
        min_size=21,
        max_size=200,
    )
)
def test_any_ratios_give_normalised_weights_and_a_k(ratios):
    result = psis([0.0, *ratios])
    assert np.exp(result.log_weights).sum() == pytest.approx(1)
    assert not np.isnan(result.pareto_k)
    assert 1 - 1e-9 <= result.ess <= len(ratios) + 1 + 1e-9


@pytest.mark.parametrize("rounding", [0, 1e-13])
def test_equal_ratios(rounding):
    result = psis(3.0 + rounding * noise(4000))
    assert_allclose(np.exp(result.log_weights), 1 / 4000)
    assert result.pareto_k == 0


@pytest.mark.parametrize(
    "ratios", [np.minimum(noise(4000), np.sort(noise(4000))[-300]), np.repeat(noise(40), 100)]
)
def test_ties(ratios):
    result = psis(ratios)
    assert np.isfinite(result.log_weights).all() and np.isfinite(result.pareto_k)


def test_repeats_do_not_hide_a_heavy_tail():
    assert psis(np.repeat(6 * noise(40), 100)).pareto_k > 0.7
    assert psis(np.r_[np.zeros(3990), np.full(10, 30.0)]).pareto_k > 0.7


def test_minus_infinity():
    ratios = noise(4000)
    ratios[::3] = -np.inf
    result = psis(ratios)
    assert np.array_equal(np.exp(result.log_weights) == 0, np.isinf(ratios))
    assert result.pareto_k == pytest.approx(slow_psis(ratios)[1])
    nothing = psis(np.full(4000, -np.inf))
    assert (nothing.pareto_k, nothing.ess) == (np.inf, 0)


@pytest.mark.parametrize("change", [lambda r: r + 1500, lambda r: r - 1500, np.float32])
def test_shift_and_precision_do_not_matter(change):
    ratios = noise(4000).astype(np.float32).astype(float)
    assert psis(change(ratios)).pareto_k == pytest.approx(psis(ratios).pareto_k, abs=1e-9)
    assert_allclose(psis(change(ratios)).log_weights, psis(ratios).log_weights, atol=1e-9)


def test_six_draws():
    with pytest.warns(LFOWarning, match="6 draws are too few"):
        assert psis(noise(6)).pareto_k == np.inf


@pytest.mark.parametrize(
    ("ratios", "r_eff", "message"),
    [
        ([0, np.nan], 1, "NaN"),
        ([0, np.inf], 1, r"\+inf"),
        ([], 1, "last axis"),
        (noise(50), 0, "r_eff"),
        (noise(50), [1, 1], "r_eff"),
    ],
)
def test_bad_input(ratios, r_eff, message):
    with pytest.raises(ValueError, match=message):
        psis(ratios, r_eff=r_eff)
