"""Which runs of a sampler a refit makes and keeps, with a stand-in for the sampler."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.exceptions import ConvergenceWarning

from sklfo._runtime.fallbacks import recorded_fallbacks
from sklfo.adapters._base.chains import Chains, Sampling
from sklfo.adapters._base.warm import checked, converged_chains, summarised

SAMPLING, N_ROWS = Sampling(4, 1000, 1000), 100
APART, SLOW = np.arange(4)[:, None, None] * 3, np.arange(4)[:, None, None] * 0.4


def normal_chains(sampling, seed, centre=0.0, height=0.0, stretch=1.0, **statistics):
    z = np.random.default_rng(seed).normal(size=(sampling.n_chains, sampling.length, 3))
    points = centre + stretch * (z @ [[1, 3, 0], [0, 1, 0], [0, 0, 9]])
    return Chains({"b": points}, log_density=height - (z**2).sum(axis=2) / 2, **statistics)


START = checked(normal_chains(SAMPLING, 0), N_ROWS)[1]


class Refit(NamedTuple):
    chains: Chains
    legs: list[Sampling]  # the warm runs, without those of the search for another mode
    is_cold: bool
    notes: list[str]


def refit(warm=None, cold=None, n_rows=N_ROWS, **start):
    """``warm`` gives the faults of every warm run, or is a function that gives each one's."""
    asked = []

    def sample(sampling, seed):
        asked.append(sampling)
        at_home = sampling.start and np.abs(sampling.start.mean).max() < 50
        faults = (warm(sampling) if callable(warm) else warm) if at_home else cold
        return normal_chains(sampling, seed, **faults or {})

    with recorded_fallbacks() as notes:
        chains = converged_chains(sample, SAMPLING, START._replace(**start), 1, n_rows)[0]
    legs = [one for one in asked if one.start and one.n_chains == SAMPLING.n_chains]
    return Refit(chains, legs, asked[-1] == SAMPLING, notes)


@pytest.mark.parametrize("stretch", [1.0, np.array([5, 1, 0.2])])
def test_a_start_whitens_the_posterior_even_if_the_one_before_was_stale(stretch):
    start = summarised(normal_chains(SAMPLING, 2, stretch=stretch), START)
    many = replace(SAMPLING, n_chains=1, length=20_000)
    for one, fresh in [
        (START, normal_chains(many, 1)),
        (start, normal_chains(many, 1, stretch=stretch)),
    ]:
        assert_allclose(np.cov(one.whitened(fresh.points[0]).T), np.eye(3), atol=0.15)
        assert_allclose(one.coloured(one.whitened(fresh.points[0])), fresh.points[0], atol=1e-9)


@pytest.mark.parametrize(("brief", "length"), [(False, 1000), (True, 250)])
def test_sound_warm_chains_are_kept_from_one_leg(brief, length):
    found = refit(brief=brief)
    assert [leg.length for leg in found.legs] == [found.chains.length] == [length]
    assert not found.is_cold and not found.notes


def test_a_far_fit_learns_its_metric_from_a_short_leg_and_keeps_those_draws():
    found = refit({"stretch": 2.0}, n_rows=N_ROWS // 2)
    assert [leg.length for leg in found.legs] == [250, 750] and found.chains.length == 1000
    assert_allclose(np.diag(found.legs[1].start.factor), 2 * np.diag(START.factor), rtol=0.15)
    assert found.chains.log_density.shape == (4, 1000)


@pytest.mark.parametrize("faults", [{"n_divergent": 30}, {"centre": SLOW}, {"n_saturated": 500}])
def test_a_brief_fit_is_kept_despite_small_faults(faults):
    found = refit(faults, brief=True)
    assert len(found.legs) == 1 and found.chains.length == 250
    assert bool(found.notes) == ("n_divergent" in faults)


def test_a_full_fit_is_excused_a_few_divergences_with_a_note():
    found = refit({"n_divergent": 10})
    assert len(found.legs) == 1 and "a few divergences" in found.notes[0]


def test_a_fault_that_the_cold_fit_had_too_is_warned_of_and_not_repeated():
    with pytest.warns(ConvergenceWarning, match="60 divergences"):
        found = refit({"n_divergent": 60}, is_troubled=True)
    assert len(found.legs) == 1 and not found.is_cold


@pytest.mark.parametrize(("stretch", "is_kept"), [(1.0, True), (0.0, False)])
def test_brief_chains_may_disagree_where_the_cold_ones_did_but_must_move(stretch, is_kept):
    found = refit({"centre": APART, "stretch": stretch}, brief=True, is_troubled=True)
    assert (len(found.legs), found.is_cold) == ((1, False) if is_kept else (3, True))


@pytest.mark.parametrize("n_rows", [N_ROWS, 20])
def test_divergences_that_outlast_smaller_steps_are_warned_of_and_bring_no_cold_fit(n_rows):
    with pytest.warns(ConvergenceWarning, match="11 divergences"):
        found = refit({"n_divergent": 11}, n_rows=n_rows)
    assert [leg.warm_acceptance for leg in found.legs] == [0.8, 0.95] and not found.is_cold


@pytest.mark.parametrize(
    ("warm", "cold", "brief"),
    [
        ({"n_divergent": 201}, None, False),
        ({"n_saturated": 1000}, None, False),
        ({"centre": SLOW}, None, False),
        (None, {"centre": 100.0, "height": 5.0}, False),
        ({"n_divergent": 51}, None, True),
        ({"centre": APART}, None, True),
    ],
)
def test_a_faulty_warm_fit_or_another_mode_brings_a_cold_fit(warm, cold, brief):
    found = refit(warm, cold, brief=brief)
    assert found.is_cold and len(found.legs) <= (3 if brief else 2)


def test_a_warm_fit_that_raises_is_reported_and_brings_a_cold_fit():
    found = refit({"unknown": "so that it raises"})
    assert found.is_cold and "began cold. The cause was TypeError" in found.notes[0]


@pytest.mark.parametrize(("brief", "n_rows"), [(True, N_ROWS), (False, N_ROWS), (False, 20)])
def test_a_warm_fit_that_diverges_tries_smaller_steps_before_a_cold_fit(brief, n_rows):
    found = refit(
        lambda run: {"n_divergent": 99 * (run.warm_acceptance < 0.95)}, n_rows=n_rows, brief=brief
    )
    assert not found.is_cold and not found.chains.n_divergent
    assert found.chains.length == (250 if brief else 1000)


def test_frozen_chains_and_saturated_trees_are_warned_of():
    chains = normal_chains(SAMPLING, 0)
    with pytest.warns(ConvergenceWarning, match="tree depth in 25%"):
        assert checked(chains._replace(n_saturated=1000), N_ROWS)[1].is_troubled
    checked(Chains(chains.values | {"k": np.ones((4, 1000), dtype=int)}), N_ROWS)
    frozen = chains._replace(values=chains.values | {"m": np.ones((4, 1000))})
    with pytest.warns(ConvergenceWarning, match="never moved in 'm'"):
        assert checked(frozen, N_ROWS)[1] is None
