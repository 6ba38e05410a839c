"""More coverage is not better, so a search may report it but not rank by it."""

import numpy as np
import pytest
from oracles import column, noise
from panels import Fixed
from sklearn.model_selection import (
    GridSearchCV,
    RandomizedSearchCV,
    TimeSeriesSplit,
    cross_val_score,
)

from sklfo import LeaveFutureOut, LFOWarning, PSISLFOScorer

X, Y, GRID = column(80), noise(80), {"sd": [0.1, 1, 100]}
CV = LeaveFutureOut(20, block_size=None)
SCORERS = {name: CV.make_scorer(metric=name) for name in ("coverage", "pit", "wis")}


@pytest.mark.parametrize("metric", ["coverage", "pit"])
def test_ranking_by_it_is_refused(metric):
    for search in [
        GridSearchCV(Fixed(), GRID, cv=CV, scoring=SCORERS[metric], n_jobs=2),
        RandomizedSearchCV(Fixed(), GRID, n_iter=2, cv=CV, scoring=SCORERS, refit=metric),
    ]:
        with pytest.raises(ValueError, match=f"More '{metric}' is not better.*'wis'"):
            search.fit(X, Y)


def test_it_warns_where_it_cannot_refuse():
    for options in [{"cv": CV, "refit": False}, {"cv": TimeSeriesSplit(2)}]:
        with pytest.warns(LFOWarning, match="widest"):
            GridSearchCV(Fixed(), GRID, scoring=PSISLFOScorer(metric="coverage"), **options).fit(
                X, Y
            )


def test_reporting_it_and_the_mends_work():
    def nearest_to_nominal(table):
        return np.abs(table["mean_test_coverage"] / 60 - 0.9).argmin()

    for refit in ("wis", nearest_to_nominal):
        search = GridSearchCV(Fixed(), GRID, cv=CV, scoring=SCORERS, refit=refit).fit(X, Y)
        assert search.best_params_ == {"sd": 1}
    assert cross_val_score(Fixed(sd=100), X, Y, cv=CV, scoring=SCORERS["coverage"]) == [60]
