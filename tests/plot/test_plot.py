import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from oracles import noise
from panels import BY_STORE, DAYS, LONG, WIDE, Fixed

from sklfo import LeaveFutureOut, compare, cross_validate_lfo, forecast, plot, stack
from sklfo.models import BayesianTrend

matplotlib = pytest.importorskip("matplotlib")
matplotlib.use("Agg")
Y = pd.Series(noise(60) + np.arange(60) / 10, pd.period_range("2015-01", periods=60, freq="M"))
NAMES = ["<b>x</b>", "$a_$", "_hidden"]


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pytest.importorskip("matplotlib.pyplot").close("all")


@pytest.fixture(scope="module")
def results():
    options = {"cv": LeaveFutureOut(horizon=2), "metrics": "pit", "random_state": 0}
    return {
        name: cross_validate_lfo(BayesianTrend(d), None, Y, **options)
        for d, name in enumerate(NAMES)
    }


def shown(ax):
    """The figure as SVG, in which each piece of plain text appears whole."""
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        ax.figure.savefig(svg := io.StringIO(), format="svg")
    return svg.getvalue()


def test_pareto_k(results):
    result, given = results[NAMES[0]], pytest.importorskip("matplotlib.pyplot").subplots()[1]
    assert plot.plot_pareto_k(result, ax=given) is given
    assert_allclose(given.lines[0].get_ydata(), result.pointwise.query("not refit")["pareto_k"])
    assert len(given.collections[0].get_segments()) == result.n_fits
    assert ">2018<" in shown(given)


def test_forecasts_and_calibration(results):
    result = results[NAMES[1]]
    ax = plot.plot_forecasts(result, lead=2)
    assert_allclose(ax.lines[1].get_ydata(), Y.iloc[21:])
    assert [band.get_label() for band in ax.collections] == ["90%", "50%"]
    heights = [bar.get_height() for bar in plot.plot_calibration(result, bins=5).containers[0]]
    assert_allclose(
        heights, np.histogram(result.forecasts.query("lead == 1")["pit"], 5, (0, 1), True)[0]
    )
    with pytest.raises(ValueError, match="lead must be"):
        plot.plot_forecasts(result, lead=3)


def test_model_plots_show_names_as_typed(results):
    cumulative, ranking = (
        plot.plot_cumulative_difference(results, reference=NAMES[0]),
        plot.plot_comparison(results),
    )
    table = compare(results)
    assert cumulative.lines[0].get_ydata()[-1] == pytest.approx(-table.loc[NAMES[0], "elpd_diff"])
    assert_allclose(ranking.lines[0].get_xdata(), table["elpd_diff"])
    for svg in (shown(cumulative), shown(ranking)):
        assert all(f"{text}<" in svg for text in ("&lt;b&gt;x&lt;/b&gt;", "$a_$", "_hidden"))


def test_exact_against_approximate(results):
    first, second = results[NAMES[0]], results[NAMES[1]]
    points = plot.plot_exact_vs_approximate(first, second).lines[0].get_xydata()
    assert_allclose(points, np.c_[first.pointwise["elpd"], second.pointwise["elpd"]])


def test_folds():
    ax = plot.plot_folds(LeaveFutureOut(20, block_size=20), np.zeros((60, 1)))
    spans = [bars.get_paths()[0].get_extents().intervalx for bars in ax.collections]
    assert_allclose(spans, np.array([[0, 20], [20, 40], [0, 40], [40, 60]]) - 0.5)
    assert ">2018<" in shown(plot.plot_folds(LeaveFutureOut(20, step=10), Y))


def test_series_must_be_chosen():
    result = cross_validate_lfo(BayesianTrend(random_state=0), None, Y, series=NAMES[:2] * 30)
    with pytest.raises(ValueError, match="series="):
        plot.plot_pareto_k(result)
    assert "$a_$<" in shown(plot.plot_pareto_k(result, series="$a_$"))


@pytest.mark.parametrize("layout", ["pooled", "wide", "each"])
def test_one_series_of_a_panel(layout):
    data = (None, WIDE) if layout == "wide" else (LONG, "sales")
    labels = {} if layout == "wide" else BY_STORE | {"pooled": layout == "pooled"}
    result = cross_validate_lfo(Fixed(), *data, metrics="pit", **labels)
    ax = plot.plot_forecasts(result, series="south")
    assert_allclose(ax.lines[1].get_ydata(), WIDE["south"][20:])
    assert ax.lines[0].get_xdata().tolist() == DAYS[20:].tolist() and ">south<" in shown(ax)
    bars = plot.plot_calibration(result, series="south", bins=2).patches[:2]
    assert bars[0].get_height() == pytest.approx(2 * (WIDE["south"][20:] < 0).mean())
    table = forecast(Fixed(), *data, horizon=3, **labels)
    past, future = plot.plot_future(table, series="south", n_past=5).lines
    assert_allclose(past.get_ydata(), WIDE["south"][-5:])
    assert_allclose(future.get_ydata(), table.query("series == 'south'")["mean"])
    for draw, what in [(plot.plot_forecasts, result), (plot.plot_future, table)]:
        with pytest.raises(ValueError, match="'north', 'south', 'west'"):
            draw(what)
        with pytest.raises(ValueError, match="target=; got 'east'"):
            draw(what, series="south", target="east")


def test_every_series_is_drawn_against_the_model_that_is_best_overall():
    results = {sd: cross_validate_lfo(Fixed(sd=sd), LONG, "sales", **BY_STORE) for sd in (1, 10)}
    assert compare(results).index[0] == 10 and compare(results, series="north").index[0] == 1
    ax = plot.plot_cumulative_difference(results, series="north")
    narrow, wide = (one.by_series["north"].elpd for one in results.values())
    assert ax.get_ylabel() == "cumulative ELPD minus 10"
    assert ax.lines[0].get_ydata()[-1] == pytest.approx(narrow - wide)


def test_rows_without_series_are_not_joined_up():
    result = cross_validate_lfo(Fixed(), LONG, "sales", groups="day", metrics="pit")
    assert [line.get_linestyle() for line in plot.plot_forecasts(result).lines] == ["None"] * 2


def test_error_by_lead_and_weights(results):
    ax = plot.plot_by_lead(results)
    for line, result in zip(ax.lines, results.values(), strict=True):
        assert_allclose(line.get_xydata(), result.by_lead["pit"].reset_index())
    with pytest.raises(ValueError, match=r"by lead \(pit\); got 'crps'"):
        plot.plot_by_lead(results, "crps")
    mixed = stack(results)
    weights = plot.plot_weights(mixed)
    heights = weights.collections[0].get_paths()[0].vertices[:, 1]
    assert set(heights) == {0, *mixed.weights[NAMES[0]]}
    for svg in (shown(ax), shown(weights)):
        assert "&lt;b&gt;x&lt;/b&gt;" in svg and ">$a_$<" in svg and ">_hidden<" in svg
    with pytest.raises(ValueError, match=r"Pass stack\(results\)"):
        plot.plot_weights(results[NAMES[0]])
