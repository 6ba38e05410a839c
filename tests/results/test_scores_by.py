"""A panel's scores, row by row and by store."""

import pickle

import numpy as np
import pandas as pd
import pytest
from estimators import FullNormalMean, mean_density
from numpy.testing import assert_allclose
from oracles import noise

from sklfo import LeaveFutureOut, cross_validate_lfo
from sklfo.models import BayesianAR

TABLE = pd.DataFrame({"store": np.repeat(["a", "b", "c"], 30), "day": np.tile(np.arange(30), 3)})
TABLE["y"] = noise(90) + (TABLE["store"] == "c")
TABLE.loc[55, "y"] = np.nan


def run(horizon=1, **options):
    cv, model = LeaveFutureOut(20, horizon=horizon), FullNormalMean(random_state=0)
    return cross_validate_lfo(model, TABLE, "y", groups="day", cv=cv, **options)


@pytest.mark.parametrize("method", ["forward", "exact", "backward", "combined"])
@pytest.mark.parametrize("horizon", [1, 2])
def test_each_row_has_its_marginal_density(method, horizon):
    result = run(horizon, method=method, metrics=["elpd_row", "crps"])
    rows = result.forecasts.join(TABLE, on="row")
    assert_allclose(rows["observed"], rows["y"])
    exact = [
        mean_density(TABLE.query("day < @row.origin")["y"], row.y) for row in rows.itertuples()
    ]
    # A log density moves by at most 4 for each unit of the mean, whose sd is below 0.13.
    assert_allclose(
        rows["elpd_row"], exact, atol=4 * 4 * 0.13 / result.pointwise["ess"].min() ** 0.5
    )

    table = pickle.loads(pickle.dumps(result)).scores_by(TABLE["store"])
    expected = rows.groupby("store").agg({"y": "size", "elpd_row": "sum", "crps": "mean"})
    assert_allclose(table, expected)
    assert table.index.name == "store" and table["elpd_row"].idxmin() == "c"


def test_with_one_row_in_a_step_it_is_the_marginal_density_of_the_step(huron):
    cv, metrics = LeaveFutureOut(85, horizon=3), ["elpd_row", "elpd_marginal"]
    result = cross_validate_lfo(BayesianAR(n_draws=1000), *huron, cv=cv, metrics=metrics)
    assert_allclose(*result.leadwise[metrics].T.to_numpy())
    assert_allclose(result.scores_by("lead")["elpd_row"], 11 * result.by_lead["elpd_marginal"])


def test_rows_of_separate_series_keep_their_positions():
    result = cross_validate_lfo(FullNormalMean(), TABLE, "y", series="store", metrics="elpd_row")
    by_store = [part.elpd for part in result.by_series.values()]
    assert_allclose(result.scores_by(TABLE[["store"]])["elpd_row"], by_store)


def test_refusals():
    with pytest.raises(ValueError, match=r"metrics=\['elpd_row'\]"):
        run().scores_by(TABLE["store"])
    result = run(metrics="crps")
    with pytest.raises(ValueError, match="each of the 90 rows"):
        result.scores_by(TABLE["store"][:30])
    with pytest.raises(ValueError, match=r"table\['store'\]"):
        result.scores_by("store")
    with pytest.raises(ValueError, match="one value of y in each row"):
        cross_validate_lfo(FullNormalMean(), None, noise((30, 2)), metrics="elpd_row")
