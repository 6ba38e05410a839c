"""Tracked parameters against the closed form."""

import numpy as np
import pytest
from estimators import FullNormalMean, NeverFitted, mean_posterior
from oracles import noise
from scipy import stats

from sklfo import LeaveFutureOut, cross_validate_lfo
from sklfo._estimator.outputs import scalar_parameters
from sklfo.models import BayesianAR

Y = noise(80) + np.linspace(0, 2, 80)


class Named(FullNormalMean):
    def named_parameters(self, draws):
        return {"mean": draws["mean"], "multiple": np.outer(draws["mean"], [2, 3])}


def track(model, y=Y, **options):
    return cross_validate_lfo(model, None, y, track_parameters=True, random_state=0, **options)


@pytest.mark.parametrize(
    "options",
    [{"method": name} for name in ("forward", "exact", "combined", "backward")]
    + [{"moment_match": True}],
    ids=str,
)
def test_every_method_tracks_the_exact_posterior(options):
    result = track(Named(), k_threshold=0.5, **options)
    table = result.parameters.xs("mean", level="parameter")
    assert table.index.tolist() == list(range(20, 80))
    mean, sd = np.transpose([mean_posterior(Y[:origin]) for origin in table.index])
    error = sd / np.sqrt(result.pointwise["ess"])
    for column, exact in [("mean", mean), ("sd", sd), ("q0.25", stats.norm.ppf(0.25, mean, sd))]:
        assert (np.abs(table[column] - exact) < 6 * error).all()  # a quartile's is 1.4 errors
    assert np.allclose(result.parameters.xs("multiple[1]", level="parameter"), 3 * table)


def test_tracking_changes_no_score_and_stacks_by_series():
    options = {"series": np.arange(80) % 2, "cv": LeaveFutureOut(30)}
    result = track(BayesianAR(1), **options)
    assert result.elpd == cross_validate_lfo(BayesianAR(1), None, Y, random_state=0, **options).elpd
    assert result.parameters.index.names == ["series", "origin", "parameter"]
    assert {"ar_1", "sigma"} < set(result.parameters.loc[1, 30].index)


def test_refusals():
    class Transposed(FullNormalMean):
        def named_parameters(self, draws):
            return {"mean": draws["mean"][None]}

    with pytest.raises(TypeError, match="named_parameters"):
        track(NeverFitted())
    with pytest.raises(ValueError, match=r"'mean' the shape \(1, 4000\)"):
        track(Transposed())


def test_the_plot():
    pytest.importorskip("matplotlib", reason="needs the plot extra")
    from sklfo.plot import plot_parameters

    result = track(Named())
    axes = plot_parameters(result, "multiple")
    assert [ax.get_ylabel() for ax in axes] == ["multiple[0]", "multiple[1]"]
    means = result.parameters.xs("multiple[1]", level="parameter")["mean"]
    assert np.array_equal(axes[1].lines[0].get_ydata(), means)
    with pytest.raises(ValueError, match="No parameter is called 'mu'"):
        plot_parameters(result, "mu")


def test_entries_are_named_by_their_labels_where_those_tell_them_apart():
    draws = dict.fromkeys("abc", np.zeros((5, 2, 1)))
    labels = {
        "a": [["east", "west"], np.array(["2024-01-01"], "datetime64[ns]")],
        "b": [[7, 7], None],
    }
    assert list(scalar_parameters(draws, 5, labels)) == [
        *("a[east, 2024-01-01]", "a[west, 2024-01-01]"),
        *("b[0, 0]", "b[1, 0]", "c[0, 0]", "c[1, 0]"),
    ]
