"""ArviZ's convention for Pareto k."""

import numpy as np
import pytest
from estimators import NormalMean
from oracles import noise

from sklfo import cross_validate_lfo


def test_there_is_no_k_at_a_refit():
    pytest.importorskip("arviz_stats")
    result = cross_validate_lfo(NormalMean(random_state=0), None, noise(80) + np.linspace(0, 4, 80))
    exported = result.to_arviz()
    assert result.pointwise["pareto_k"].max() > exported.good_k > exported.pareto_k.max()
    assert np.array_equal(np.isnan(exported.pareto_k), result.pointwise["refit"])
