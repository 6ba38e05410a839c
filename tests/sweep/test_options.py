"""The options in random combinations, against a closed form."""

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from regression import KnownNoise, exact_draws, exact_score, regression_data

from sklfo import LeaveFutureOut, LFOWarning, cross_validate_lfo

N_STEPS = 60
WAYS = [
    {},
    {"moment_match": True},
    {"method": "exact"},
    {"method": "backward", "k_threshold": 0.6},
    {"method": "backward", "moment_match": True},
    {"method": "combined"},
]


@st.composite
def runs(draw, ways):
    options, seed = draw(st.sampled_from(ways)), draw(st.integers(0, 999))
    width = draw(st.sampled_from([1, 1, 3]))  # rows in a step
    X, y = regression_data(N_STEPS * width, draw(st.sampled_from([1, 4, 8])), seed)
    y[draw(st.lists(st.integers(5, len(y) - 1), max_size=3))] = np.nan
    y[draw(st.integers(len(y) // 2, len(y) - 1))] += draw(st.sampled_from([0, 0, 12]))
    layout = {"horizon": draw(st.sampled_from([1, 2, 6])), "gap": draw(st.sampled_from([0, 0, 2]))}
    if draw(st.booleans()):  # the last block may then end long before the last row
        layout["origins"] = sorted(draw(st.sets(st.integers(20, 50), min_size=1, max_size=5)))
    else:
        layout |= {
            "min_train_size": draw(st.integers(20, 45)),
            "step": draw(st.sampled_from([1, 2, 6])),
        }
    if options.get("method", "exact") == "exact":
        layout["max_train_size"] = draw(st.sampled_from([None, None, 45]))
    groups = np.arange(len(y)) // width
    assume(
        any(np.isfinite(y[test]).any() for _, test in LeaveFutureOut(**layout).split(X, y, groups))
    )
    return X, y, options | {"cv": LeaveFutureOut(**layout), "groups": groups, "random_state": seed}


def assert_right_or_flagged(X, y, options):
    result = cross_validate_lfo(
        KnownNoise(), X, y, metrics=["elpd_row", "elpd_marginal"], **options
    )
    splits, groups = list(options["cv"].split(X, y, options["groups"])), options["groups"]
    exact = [exact_score(X, y, train, test) for train, test in splits]
    assert (result.pointwise["elpd"].isna() == np.isnan(exact)).all()
    if not result.reliable:
        assert options.get("method") == "backward" or "few draws" in " ".join(result.warnings)
        return
    assert abs(result.elpd - np.nansum(exact)) < 4.5 * result.mcse
    # No score is left to rest on fewer than 50 draws, so its error is below 0.15.
    assert_allclose(result.pointwise["elpd"], exact, atol=4 * 0.15)
    for name, parts_of in [
        ("elpd_row", lambda test: test[:, None]),
        (
            "elpd_marginal",
            lambda test: [test[groups[test] == step] for step in np.unique(groups[test])],
        ),
    ]:
        parts = [
            [exact_score(X, y, train, part) for part in parts_of(test)] for train, test in splits
        ]
        errors = result.pointwise[name].fillna(0) - [np.nansum(one) for one in parts]
        assert errors.abs().max() < 4 * 0.15 * np.sqrt(max(map(len, parts)))


@pytest.mark.filterwarnings("ignore::sklfo.LFOWarning")
@settings(max_examples=30)
@given(runs(WAYS))
def test_any_combination(run):
    assert_right_or_flagged(*run)


@pytest.mark.filterwarnings("ignore::sklfo.LFOWarning")
@settings(max_examples=30)
@given(runs([WAYS[-1], *WAYS[-3:]]))
def test_any_combination_with_the_users_fit(run):
    X, y, options = run
    assert_right_or_flagged(
        X, y, options | {"posterior": exact_draws(X, y, seed=options["random_state"])}
    )


@pytest.mark.parametrize(
    ("origins", "horizon"),
    [([50], 20), ([40, 55, 70], 10), ([60, 80], 12), ([30], 20), ([78, 88], 10)],
)
def test_the_users_fit_may_lie_beyond_the_last_block(origins, horizon):
    (X, y), cv = regression_data(100, 8), LeaveFutureOut(origins=origins, horizon=horizon)
    options = {"method": "combined", "posterior": exact_draws(X, y), "random_state": 0}
    result = cross_validate_lfo(KnownNoise(), X, y, cv=cv, **options)
    exact = sum(exact_score(X, y, *split) for split in cv.split(X))
    assert result.reliable and abs(result.elpd - exact) < 4 * result.mcse < 0.5
    assert not any(origins[-1] + horizon < origin < 100 for origin in result.fit_origins)


def with_outlier(size):
    X, y = regression_data(60, 2)
    X[40], y[40] = 2, size
    return X, y


@pytest.mark.parametrize("options", WAYS[:3] + WAYS[-1:], ids=str)
def test_densities_of_a_whole_block_equal_the_elpd_after_an_outlier(options):
    (X, y), names = with_outlier(40), ["elpd_row", "elpd_marginal"]
    result = cross_validate_lfo(KnownNoise(), X, y, metrics=names, random_state=0, **options)
    assert result.reliable and result.pointwise.loc[40, "tempered"]
    for name in names:
        for table in (result.pointwise, result.leadwise):
            assert_allclose(table[name], result.pointwise["elpd"])
    assert_allclose(result.forecasts["elpd_row"], result.pointwise["elpd"])


@pytest.mark.parametrize("options", WAYS[:2] + WAYS[-1:], ids=str)
@pytest.mark.parametrize(("horizon", "width"), [(3, 1), (1, 2)])
def test_densities_of_parts_of_a_block_are_mended_without_changing_the_elpd(
    options, horizon, width
):
    (X, y), cv = with_outlier(40), LeaveFutureOut(30 // width, horizon=horizon)
    options = options | {"cv": cv, "groups": np.arange(60) // width, "random_state": 0}
    result = cross_validate_lfo(KnownNoise(), X, y, metrics="elpd_row", **options)
    table = result.forecasts
    exact = [
        exact_score(X, y, slice(o * width), [row]) for o, row in table[["origin", "row"]].to_numpy()
    ]
    assert result.reliable
    assert_allclose(table["elpd_row"], exact, atol=4 * 0.15)
    assert result.elpd == cross_validate_lfo(KnownNoise(), X, y, **options).elpd


def test_a_density_that_cannot_be_mended_is_flagged():
    class Unmovable(KnownNoise):
        log_prior = None

    with pytest.warns(LFOWarning) as caught:
        cv = LeaveFutureOut(38, horizon=2)
        result = cross_validate_lfo(
            Unmovable(), *with_outlier(40), cv=cv, metrics="elpd_row", random_state=0
        )
    assert any("origins 39, 40, elpd_row rests on a few" in str(one.message) for one in caught)
    assert not result.reliable
