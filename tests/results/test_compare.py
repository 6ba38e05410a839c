import re
from dataclasses import replace

import numpy as np
import pytest
from estimators import FullNormalMean, NormalMean
from numpy.testing import assert_allclose
from oracles import noise
from scipy.optimize import minimize_scalar
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures

from sklfo import LeaveFutureOut, compare, cross_validate_lfo, cross_validate_loo
from sklfo._results.cautions import luck_note
from sklfo.datasets import make_paper_series
from sklfo.models import ConjugateRegression

X, Y = make_paper_series("quadratic", 80, random_state=0)
PIPELINE = make_pipeline(
    PolynomialFeatures(include_bias=False), ConjugateRegression(random_state=0)
)


@pytest.fixture(scope="module")
def scoring():
    """Makes a result with the given 300 pointwise values."""
    base = cross_validate_lfo(NormalMean(random_state=0), None, noise(320))
    return lambda values: replace(
        base, elpd=values.sum(), pointwise=base.pointwise.assign(elpd=values)
    )


def test_ranking_and_flags(scoring):
    best = noise(300)
    values = {"poor": best - 1 + noise(300, 1), "best": best, "near": best - 0.01}
    table = compare({name: scoring(v) for name, v in values.items()})
    assert table.index.tolist() == ["best", "near", "poor"]
    assert_allclose(table["elpd_diff"], [0, -3, (values["poor"] - best).sum()])
    assert table["se_diff"].tolist() == pytest.approx([0, 0, np.sqrt(300)], rel=0.2, abs=1e-9)
    assert table["too_close"].tolist() == [False, True, False]
    assert not table["too_short"].any()


@pytest.mark.parametrize(
    ("n_origins", "lead", "too_short"),
    [
        (78, 7, False),
        (12, 7, False),
        (78, 2.1, True),  # the standard error may be 1.16 times what it seems
        (78, 2.5, False),
        (12, 2.5, True),  # and here 1.55 times
        (78, 1, False),  # too close, and the origins were enough to say so
        (12, 1, True),
        (100, 2.1, False),
    ],
)
def test_too_short_marks_only_a_verdict_that_more_origins_could_change(n_origins, lead, too_short):
    base = cross_validate_lfo(NormalMean(random_state=0), None, noise(20 + n_origins))
    scatter = np.resize([10.0, -10.0], n_origins)
    values = base.pointwise["elpd"] + scatter - lead * scatter.std(ddof=1) / np.sqrt(n_origins)
    other = replace(base, elpd=values.sum(), pointwise=base.pointwise.assign(elpd=values))
    table = compare({"best": base, "other": other})
    assert -table["elpd_diff"]["other"] / table["se_diff"]["other"] == pytest.approx(lead)
    assert table["too_short"].tolist() == [False, too_short]


def test_a_winner_among_many_equal_models_may_be_luck(scoring):
    equal = {f"m{seed}": scoring(noise(300, seed)) for seed in range(20)}
    table = compare(equal)
    assert "winner may be luck" in repr(table) and "luck" in table._repr_html_()
    assert compare(equal, reference="m3").attrs["notes"] == table.attrs["notes"]
    assert "luck" not in repr(compare(equal | {"clear": scoring(noise(300, 20) + 1)}))
    assert "luck" not in repr(compare({name: equal[name] for name in list(equal)[:5]}))


def test_the_lead_by_luck_is_that_of_equal_models():
    totals = np.random.default_rng(0).normal(size=(2000, 30))
    stated = [float(re.search(r"give about (\S+)", luck_note(row))[1]) for row in totals]
    # The formula takes the quantile 1 - 1 / 60 for the expected maximum, which is 4% less.
    leads = totals.max(axis=1) - np.median(totals, axis=1)
    assert np.mean(stated) == pytest.approx(leads.mean(), rel=0.04 + 4 * 0.25 / np.sqrt(2000))


def test_paired_error_allows_for_serial_correlation(scoring):
    table = compare({"a": scoring(np.zeros(300)), "b": scoring(np.repeat(noise(50), 6))})
    assert table["se_diff"].max() > 1.8 * np.sqrt(300)


def test_stacking_finds_the_best_mixture(scoring):
    a, b = noise(300), noise(300, 1) - 0.3
    best = minimize_scalar(
        lambda w: -np.log(w * np.exp(a) + (1 - w) * np.exp(b)).sum(), bounds=(0, 1)
    )
    assert compare({"a": scoring(a), "b": scoring(b)}).loc["a", "weight"] == pytest.approx(
        best.x, abs=1e-4
    )


def test_pseudo_bma_plus_equals_its_normal_approximation(scoring):
    difference = noise(300)
    difference += 10 / 300 - difference.mean()
    table = compare({"a": scoring(difference), "b": scoring(np.zeros(300))}, weights="pseudo-bma+")
    totals = 10 + np.sqrt(300) * difference.std() * noise(100_000)
    assert table.loc["a", "weight"] == pytest.approx(np.mean(1 / (1 + np.exp(-totals))), abs=0.05)


@pytest.mark.parametrize("weights", ["stacking", "pseudo-bma+"])
def test_weights_for_huge_totals_twins_and_impossible_models(scoring, weights):
    a = noise(300) - 1000
    results = {
        "a": scoring(a),
        "twin": scoring(a),
        "b": scoring(noise(300, 1) - 1000),
        "none": scoring(np.r_[-np.inf, a[1:] - 5]),
    }
    found = compare(results, weights=weights)["weight"]
    assert found.sum() == pytest.approx(1) and (found >= 0).all()
    assert found["a"] == pytest.approx(found["twin"]) and found["none"] < 1e-6
    assert found.equals(compare(results, weights=weights)["weight"])


@pytest.mark.parametrize(
    ("y", "cv", "message"),
    [
        (Y + 1, None, "data"),
        (Y, LeaveFutureOut(21), "origins"),
        (Y, LeaveFutureOut(horizon=2), "horizons"),
        (Y, LeaveFutureOut(gap=1), "gaps"),
    ],
)
def test_refuses_unlike_results(y, cv, message):
    with pytest.raises(ValueError, match=f"different {message}"):
        compare(
            {
                "a": cross_validate_lfo(PIPELINE, X, Y),
                "b": cross_validate_lfo(PIPELINE, X, y, cv=cv),
            }
        )


def test_refuses_leave_one_out_beside_leave_future_out():
    with pytest.raises(ValueError, match="leave-one-out"):
        compare({"a": cross_validate_lfo(PIPELINE, X, Y), "b": cross_validate_loo(PIPELINE, X, Y)})


def test_compares_series_with_missing_values():
    y, names = np.where(np.arange(80) == 70, np.nan, noise(80)), np.arange(80) % 2
    models = {"user": FullNormalMean(), "line": ConjugateRegression()}
    results = {
        name: cross_validate_lfo(m, None, y, series=names, random_state=0)
        for name, m in models.items()
    }
    parts = [
        compare({name: r.by_series[i] for name, r in results.items()})["se_diff"].max()
        for i in (0, 1)
    ]
    assert compare(results)["se_diff"].max() == pytest.approx(np.hypot(*parts))
