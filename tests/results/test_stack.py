"""The stacked mixture, against mixtures of known distributions."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from estimators import FullNormalMean
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from oracles import noise
from panels import BY_STORE, LONG, Fixed
from scipy import optimize, stats
from scipy.special import logsumexp, softmax

from sklfo import LeaveFutureOut, compare, cross_validate_lfo, cross_validate_loo, stack
from sklfo._numerics.forecast import WeightedForecast
from sklfo._numerics.model_weights import sequential_stacking_weights, stacking_weights
from sklfo._numerics.sketch import SKETCH_LEVELS, SketchMixture, make_sketches
from sklfo._sweep.metric_choice import BUILT_IN

Y = np.where(noise(90, 1) < 0.5, noise(90), 4 + 2 * noise(90))
MODELS = {"low": Fixed(0, 1), "high": Fixed(4, 2), "far": Fixed(30, 5)}


def scored(models=MODELS, y=Y, **options):
    options = {"random_state": 0} | options
    return {name: cross_validate_lfo(model, None, y, **options) for name, model in models.items()}


def best_weights(scores, penalty):
    def loss(free):
        weights = softmax(free)
        return -logsumexp(scores + np.log(weights), axis=1).sum() - penalty * np.log(weights).sum()

    return softmax(optimize.minimize(loss, np.zeros(scores.shape[1]), tol=1e-10).x)


@pytest.mark.parametrize(
    ("horizon", "gap", "step", "repeats"), [(1, 0, 1, 1), (3, 0, 1, 3), (2, 2, 1, 2), (4, 0, 4, 1)]
)
def test_weights_are_the_best_for_the_blocks_that_had_ended(horizon, gap, step, repeats):
    results = scored(cv=LeaveFutureOut(50, horizon=horizon, gap=gap, step=step))
    mixed, scores = (
        stack(results),
        pd.DataFrame({k: r.pointwise["elpd"] for k, r in results.items()}),
    )
    assert mixed.weights.index.equals(scores.index) and list(mixed.weights) == list(MODELS)
    for origin, weights in list(mixed.weights.iterrows())[::3]:
        ended = scores[scores.index + gap + horizon <= origin]
        assert_allclose(weights, best_weights(ended.to_numpy(), repeats / 3), atol=1e-5)
    assert_allclose(mixed.next_weights, best_weights(scores.to_numpy(), repeats / 3), atol=1e-5)
    assert_allclose(mixed.pointwise["elpd"], logsumexp(scores + np.log(mixed.weights), axis=1))
    table = compare(results | {"mixture": mixed})
    assert table["elpd"]["mixture"] == mixed.elpd and table["n_fits"]["mixture"] == 3


@given(st.integers(0, 1000), st.sampled_from([0.01, 1, 1000]), st.integers(1, 12))
def test_the_weights_meet_the_condition_for_a_maximum(seed, scale, n_models):
    scores = scale * np.random.default_rng(seed).standard_cauchy((30, n_models))
    for count, weights in enumerate(sequential_stacking_weights(scores, np.arange(31), 1.0)):
        shares = softmax(scores[:count] + np.log(weights), axis=1).sum(axis=0)
        assert_allclose(weights, (shares + 1 / n_models) / (count + 1), 1e-6)


def test_on_many_origins_they_are_those_of_plain_stacking():
    scores = np.column_stack([m.distribution.logpdf(np.tile(Y, 100)) for m in MODELS.values()])
    weights = sequential_stacking_weights(scores, np.array([len(scores)]), 1.0)[0]
    assert_allclose(weights, stacking_weights(scores), atol=1 / len(scores))


def test_later_values_change_no_earlier_weight_or_forecast():
    models = {"learnt": FullNormalMean(), "high": Fixed(4, 2)}
    options = {"cv": LeaveFutureOut(50, horizon=3), "metrics": ["crps", "pit"]}
    one, other = (stack(scored(models, y, **options)) for y in (Y, np.append(Y[:70], -Y[70:] / 4)))
    assert one.weights.loc[:70].equals(other.weights.loc[:70])
    assert not one.weights.loc[71].equals(other.weights.loc[71])
    made = ["mean", "q0.05", "q0.5", "q0.95"]
    assert_allclose(*(r.forecasts.query("origin <= 70")[made] for r in (one, other)), atol=1e-6)


def normal_crps(y, weights, means, sds):
    """Grimit, Gneiting, Berrocal and Johnson (2006), equation 5."""

    def mean_distance(m, s):
        return 2 * s * stats.norm.pdf(m / s) + m * (2 * stats.norm.cdf(m / s) - 1)

    pairs = mean_distance(means[:, None] - means, np.hypot(sds[:, None], sds))
    to_y = (weights * mean_distance(y[:, None] - means, sds)).sum(axis=1)
    return to_y - np.einsum("vj,jk,vk->v", weights, pairs, weights) / 2


def test_every_metric_is_that_of_the_mixture():
    models = {"low": Fixed(0, 1), "high": Fixed(4, 2)}
    results = scored(models, cv=LeaveFutureOut(60, horizon=2), metrics=BUILT_IN)
    mixed, means, sds = stack(results), np.array([0.0, 4]), np.array([1.0, 2])
    assert set(BUILT_IN) - set(mixed.totals) == {"energy"} and "'energy'" in mixed.notes[0]
    table = mixed.forecasts
    weights, y = mixed.weights.loc[table["origin"]].to_numpy(), table["observed"].to_numpy()

    def cdf(x):
        return (weights * stats.norm.cdf(np.asarray(x)[:, None], means, sds)).sum(axis=1)

    error = 4 / np.sqrt(4000)  # four Monte Carlo errors of a mean of draws with sd 1
    assert_allclose(table["mean"], weights @ means, atol=2 * error)
    assert_allclose(table["crps"], normal_crps(y, weights, means, sds), atol=2 * error)
    assert_allclose(table["pit"], cdf(y), atol=error / 2)
    assert_allclose(
        table["rmse"] ** 2, (weights * ((y[:, None] - means) ** 2 + sds**2)).sum(1), 2 * error
    )
    for level in mixed.quantiles:
        assert_allclose(cdf(table[f"q{level}"]), level, atol=error * np.sqrt(level * (1 - level)))
    assert table["coverage"].tolist() == table["pit"].between(0.05, 0.95).tolist()
    assert_allclose(table["interval_width"], table["q0.95"] - table["q0.05"])
    assert_allclose(table["absolute_error_of_median"], abs(table["q0.5"] - y))
    scales = [np.abs(np.diff(Y[:origin])).mean() for origin in table["origin"]]
    assert_allclose(table["mase"], abs(table["mean"] - y) / scales)
    densities = np.log((weights * stats.norm.pdf(y[:, None], means, sds)).sum(axis=1))
    assert_allclose(table["elpd_row"], densities)
    assert_allclose(mixed.leadwise["elpd_marginal"], densities)
    assert mixed.totals["elpd_simulated"] == pytest.approx(mixed.elpd)
    for metric in mixed.totals:
        assert len(compare(results | {"mixture": mixed}, metric=metric)) == 3


def test_a_mixture_of_one_model_is_that_model():
    result = scored(
        {"only": FullNormalMean()}, noise(60), metrics=set(BUILT_IN) - {"elpd_simulated"}
    )["only"]
    mixed = stack({"only": result})
    exact = set(mixed.totals) - {"wis", "interval_width"}
    assert {n: mixed.totals[n] for n in exact} == pytest.approx(
        {n: result.totals[n] for n in exact}
    )
    assert (mixed.se, mixed.mcse) == pytest.approx((result.se, result.mcse))
    assert mixed.totals["wis"] == pytest.approx(result.totals["wis"], rel=0.002)


def test_sketches_lose_less_than_the_draws_do():
    means, sds, weights = np.array([1e9, 1e9 + 3]), np.array([1.0, 0.2]), np.array([[0.7, 0.3]])
    quantiles = stats.norm.ppf(SKETCH_LEVELS, means[:, None], sds[:, None])
    mixture = SketchMixture(make_sketches(quantiles, np.zeros(2), np.zeros(2))[None], weights)
    levels = np.array([0.01, 0.05, 0.3, 0.69, 0.75, 0.99])
    assert_allclose(
        stats.norm.cdf(mixture.quantiles(levels), means, sds) @ weights[0], levels, atol=7e-4
    )
    y = np.array([1e9 + 1])
    parts = np.column_stack([normal_crps(y, one[None], means, sds) for one in np.eye(2)])
    assert_allclose(mixture.crps(parts), normal_crps(y, weights, means, sds), 2e-3)


def test_counts_keep_whole_quantiles_and_a_uniform_pit():
    rng = np.random.default_rng(0)
    y = rng.poisson(rng.choice([0.3, 6], 420))
    models = {"rare": Fixed(0.3, None), "common": Fixed(6, None)}
    mixed = stack(scored(models, y, metrics=["crps", "pit", "coverage"]))
    table, counts = mixed.forecasts, np.arange(40)
    cdf = mixed.weights.to_numpy() @ stats.poisson.cdf(counts, [[0.3], [6]])
    exact = ((cdf - (counts >= y[20:, None])) ** 2).sum(axis=1)
    assert table["crps"].mean() == pytest.approx(exact.mean(), rel=0.005)
    assert stats.kstest(table["pit"], "uniform").pvalue > 1e-3
    for level in mixed.quantiles:
        found = table[f"q{level}"].to_numpy()
        assert (found % 1 == 0).all() and np.abs(found - (cdf < level).sum(axis=1)).max() <= 1


def test_a_mixture_of_mixtures_and_its_pickle():
    results = scored(metrics="crps")
    inner = pickle.loads(pickle.dumps(stack({k: results[k] for k in ("low", "high")})))
    outer = stack({"inner": inner, "far": results["far"]})
    weights = np.column_stack(
        [inner.weights.mul(outer.weights["inner"], axis=0), outer.weights["far"]]
    )
    exact = normal_crps(Y[20:], weights, np.array([0.0, 4, 30]), np.array([1.0, 2, 5]))
    assert outer.totals["crps"] == pytest.approx(exact.sum(), rel=0.005)
    assert "stacked mixture" in str(inner) and "next weights  low 0." in str(inner)


def test_panels():
    def run(sd, table=LONG, **options):
        options = {"metrics": ["mase", "crps"], "random_state": 0} | BY_STORE | options
        return cross_validate_lfo(Fixed(sd=sd), table, "sales", **options)

    each = stack({sd: run(sd) for sd in (1, 3, 10)})
    assert each.weights.index.names == ["series", "origin"]
    assert each.next_weights.idxmax(axis=1).to_dict() == {"north": 1, "south": 3, "west": 10}
    assert each.elpd == pytest.approx(sum(part.elpd for part in each.by_series.values()))
    uneven = {1: run(1), 3: run(3, LONG[:80])}
    with pytest.raises(ValueError, match="'west'.*shared_series=True"):
        stack(uneven)
    with pytest.warns(UserWarning, match="left out.*'west'"):
        assert list(stack(uneven, shared_series=True).skipped) == ["west"]
    pooled = stack({3: run(3, pooled=True), 10: run(10, pooled=True)})
    mixed = stack({3: run(3, pooled=True), 10: run(10, LONG[::-1])})
    assert_allclose(mixed.weights, pooled.weights)
    scores, error = ["crps", "mase"], 10 * np.sqrt(2 / 4000)  # of a difference of two means
    assert_allclose(mixed.forecasts[scores], pooled.forecasts[scores], atol=4 * error)
    unnamed = {"series": None, "metrics": "crps"}
    unpaired = stack({3: run(3, **unnamed), 10: run(10, LONG[::-1], **unnamed)})
    assert list(unpaired.totals) == ["elpd"] and "named series" in unpaired.notes[0]


def test_missing_and_impossible_values():
    y = np.where(np.arange(90) == 40, np.nan, Y)
    results = scored(y=y, metrics="crps")
    scores = results["far"].pointwise["elpd"].mask(lambda s: s.index == 30, -np.inf)
    results["far"] = replace(results["far"], pointwise=results["far"].pointwise.assign(elpd=scores))
    mixed = stack(results)
    assert mixed.n_unscored == 1 and np.isfinite([mixed.elpd, mixed.se, mixed.totals["crps"]]).all()
    assert mixed.weights.loc[40].equals(mixed.weights.loc[41].rename(40))


def test_what_cannot_be_mixed():
    results = scored(metrics={"wis": lambda y, draws, w: abs(y - w @ draws), "crps": "crps"})
    assert list(stack(results).totals) == ["elpd", "crps"]
    doubted = stack(results | {"bad": replace(results["low"], _spoiled=True)})
    assert not doubted.reliable and "'bad'" in doubted.warnings[0]
    with pytest.raises(ValueError, match="different origins"):
        stack(results | scored({"late": Fixed()}, cv=LeaveFutureOut(30)))
    with pytest.raises(ValueError, match="leave-one-out, which sees the future"):
        stack({"loo": cross_validate_loo(FullNormalMean(), None, noise(40))})
    with pytest.raises(ValueError, match="stack needs a dict"):
        stack(list(results.values()))


def test_a_sketch_holds_the_draws_own_probabilities():
    draws, weights = np.array([[0.0], [1], [1], [5]]), np.array([0.1, 0.2, 0.3, 0.4])
    sketch = WeightedForecast(draws, weights, np.ones(1), 0.9, None).sketches()[0]
    assert (sketch["below"], sketch["tied"], sketch["median"]) == pytest.approx((0.1, 0.5, 1))
