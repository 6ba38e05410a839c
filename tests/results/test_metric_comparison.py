"""Comparing on any metric, and what results print of their metrics."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from estimators import FullNormalMean
from oracles import noise
from scipy import stats

from sklfo import LeaveFutureOut, LFOResult, LFOWarning, compare, cross_validate_lfo

Y = pd.Series(noise(70), pd.date_range("2020-01-01", periods=70, freq="MS"))


class Offset(FullNormalMean):
    def __init__(self, offset=0.0, n_draws=1000, random_state=0):
        super().__init__(n_draws, random_state)
        self.offset = offset

    def sample_predictive(self, X, y, draws, *, random_state):
        return super().sample_predictive(X, y, draws, random_state=random_state) + self.offset


def nearness(observed, draws, weights):
    return -np.abs(weights @ draws - observed)


nearness.greater_is_better = True


def run(offset=0.0, **options):
    metrics = ["crps", "coverage", "pit", "mase", "energy", nearness]
    options = {"cv": LeaveFutureOut(20, horizon=2), "metrics": metrics} | options
    return cross_validate_lfo(Offset(offset), None, Y, **options)


@pytest.fixture(scope="module")
def results():
    return {"far": run(3), "right": run(), "near": run(1.2)}


@pytest.mark.parametrize("metric", ["crps", "coverage", "pit", "mase", "energy", "nearness"])
def test_each_metric_ranks_in_its_own_direction(results, metric):
    table = compare(results, metric=metric, reference="near")
    assert table.index.tolist() == ["right", "near", "far"]
    difference = results["far"].totals[metric] - results["near"].totals[metric]
    assert table.loc["far", f"{metric}_diff"] == pytest.approx(difference)
    assert table.loc["right", "p_worse"] < 0.5 < table.loc["far", "p_worse"]
    assert np.isnan(table.loc["near", "p_worse"]) and "weight" not in table


def test_p_worse_is_the_normal_probability(results):
    row = compare(results, metric="crps").loc["near"]
    assert row["p_worse"] == pytest.approx(stats.norm.cdf(row["crps_diff"] / row["se_diff"]))
    assert row["mean"] == pytest.approx(results["near"].forecasts["crps"].mean())


def test_refusals(results):
    with pytest.raises(ValueError, match="'far' has no metric named 'wis'"):
        compare(results, metric="wis")
    with pytest.raises(ValueError, match="reference must be one of .*got 'best'"):
        compare(results, reference="best")
    with pytest.raises(ValueError, match=r"differ in seasonal_period \(1, 12\)"):
        compare(results | {"seasonal": run(seasonal_period=12)}, metric="mase")


def test_results_over_different_series_are_refused_or_cut_to_those_shared():
    options = {"cv": LeaveFutureOut(20), "metrics": (), "series": np.tile(["a", "b"], 35)}
    both = run(**options)
    one = replace(both, by_series={"a": both.by_series["a"]}, skipped={"b": "The fit <failed>."})
    with pytest.raises(ValueError, match=r"different series: only one of them has 'b' \(skipped\)"):
        compare({"both": both, "one": one})
    with pytest.warns(LFOWarning, match="1 series were left out.*'b'"):
        table = compare({"both": both, "one": one}, shared_series=True)
    assert table["elpd"].tolist() == [both.by_series["a"].elpd] * 2
    assert table.attrs["left_out"] == ["b"] and "left out" in repr(table)
    assert "b: The fit <failed>." in repr(one) and "&lt;failed&gt;" in one._repr_html_()


def test_a_result_in_format_1_prints_and_compares(results):
    state = pickle.loads(pickle.dumps(results["far"].__getstate__())) | {"format_version": 1}
    for name in ("interval", "quantiles", "seasonal_period", "_signs", "_rests_on_few_draws"):
        del state["others"][name]
    old = LFOResult.__new__(LFOResult)
    old.__setstate__(state)
    assert "% of values" in repr(old) and "nominal" not in repr(old)
    assert compare({"old": old, "new": results["right"]}, metric="crps").index[0] == "new"
    with pytest.raises(ValueError, match="Pass greater_is_better="):
        compare({"old": old}, metric="nearness")
    assert len(compare({"old": old}, metric="nearness", greater_is_better=True)) == 1


def test_the_printout_gives_means_and_dates(results):
    result = results["right"]
    text, means = repr(result), result.forecasts[["crps", "coverage"]].mean()
    assert f"{means['crps']:.4g} per value" in text
    assert f"{means['coverage']:.1%} of values (nominal 90%)" in text
    assert f"{result.pointwise['energy'].mean():.4g} per origin" in text
    assert "from 2021-09-01 to 2025-09-01" in text and "(at 2021-09-01" in text
