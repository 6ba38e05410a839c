"""Showing, storing and exporting results."""

import inspect
import pickle
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from estimators import FullNormalMean, Lagged, lag_densities, mean_densities
from oracles import noise

from sklfo import LeaveFutureOut, LFOWarning, compare, cross_validate_lfo, cross_validate_loo
from sklfo.adapters import NumPyroEstimator, PyMCEstimator
from sklfo.datasets import make_series
from sklfo.plot import plot_pareto_k

Y = pd.Series(noise(70), pd.date_range("2020-01-01", periods=70))


@pytest.fixture(scope="module")
def result():
    return cross_validate_lfo(
        FullNormalMean(random_state=0), None, Y, cv=LeaveFutureOut(horizon=2), metrics="crps"
    )


def test_prints_and_pickles(result):
    for text in (str(result), result._repr_html_()):
        assert f"{result.elpd:.2f}" in text and f"{result.se:.2f}" in text and "worst k" in text
    restored = pickle.loads(pickle.dumps(result))
    assert str(restored) == str(result) and restored.forecasts.equals(result.forecasts)
    assert result.pointwise.columns.tolist() == [
        "time",
        "elpd",
        "pareto_k",
        "ess",
        "refit",
        "tempered",
        "crps",
    ]


def test_the_first_line_says_whether_to_trust_it(result):
    assert str(result).splitlines()[1].split()[:2] == ["reliable", "yes:"]
    with pytest.warns(LFOWarning):
        few = cross_validate_lfo(FullNormalMean(20), None, Y)
    verdict, warning = str(few).splitlines()[1:3]
    assert "NO: " in verdict and "warning" in verdict and "Use 1,000 draws" in warning
    lax = replace(result, pointwise=result.pointwise.assign(pareto_k=0.9))
    assert "Run again with k_threshold=0.7<" in lax._repr_html_()


def test_a_comparison_names_the_scores_not_to_trust(result):
    table = compare({"sound": result, "doubted": replace(result, _spoiled=True)})
    for shown in (str(table), table._repr_html_().replace("&#x27;", "'")):
        assert "Do not trust the scores of 'doubted' yet" in shown
    assert "trust" not in str(compare({"sound": result}))


@pytest.mark.parametrize(
    "labels",
    [Y.index.to_period("D"), Y.index.tz_localize("Asia/Tokyo"), [f"w{i}" for i in range(70)]],
)
def test_labels_survive_pickling(labels):
    result = cross_validate_lfo(
        FullNormalMean(random_state=0),
        None,
        Y,
        groups=labels,
        series=["a", "b"] * 35,
        metrics="pit",
        audit=1,
    )
    restored = pickle.loads(pickle.dumps(result))
    for name in ("pointwise", "leadwise", "forecasts", "audit"):
        pd.testing.assert_frame_equal(getattr(restored, name), getattr(result, name))


def test_names_stay_text(result):
    named = cross_validate_lfo(
        FullNormalMean(random_state=0), None, Y, series=["<b>x</b>", "$a_$"] * 35
    )
    for html in (named._repr_html_(), compare({"<b>x</b>": result, "$a_$": result})._repr_html_()):
        assert "&lt;b&gt;x&lt;/b&gt;" in html and "<b>" not in html
        assert "$a_$" in html and "mathjax_ignore" in html


def test_exports(result):
    arviz = pytest.importorskip("arviz_stats")
    pytest.importorskip("xarray")
    with pytest.warns(LFOWarning, match="scored about 2 times.*factor of 1.4.*step equals"):
        dataset, exported = result.to_xarray(), result.to_arviz()
    apart = LeaveFutureOut(horizon=2, step=2)
    assert cross_validate_lfo(FullNormalMean(), None, Y, cv=apart).to_arviz().n_data_points == 25
    assert (
        np.array_equal(dataset["crps"], result.pointwise["crps"])
        and dataset.attrs["elpd"] == result.elpd
    )
    assert (exported.elpd, exported.se, exported.kind) == (result.elpd, result.se, "lfo_cv")
    assert float(exported.elpd_i.sum()) == pytest.approx(result.elpd)
    several = cross_validate_lfo(FullNormalMean(random_state=0), None, Y, series=["a", "b"] * 35)
    assert several.to_xarray()["elpd"].dims == ("series", "origin")
    assert several.to_arviz().n_data_points == 30
    assert cross_validate_loo(FullNormalMean(random_state=0), None, Y).to_arviz().kind == "loo"
    if hasattr(arviz, "lfo_cv"):
        assert "49 forecast origins" in str(exported)


def test_arviz_ranks_the_exports_as_we_do():
    arviz = pytest.importorskip("arviz_stats")
    pytest.importorskip("xarray")
    y = make_series(120, ar=[0.7], random_state=0)[1]
    models = {"mean": FullNormalMean(), "lagged": Lagged()}
    results = {name: cross_validate_lfo(m, None, y, random_state=0) for name, m in models.items()}
    ours, exports = compare(results), {name: r.to_arviz() for name, r in results.items()}
    rounds = "round_to" in inspect.signature(arviz.compare).parameters
    theirs = arviz.compare(exports, **({"round_to": "none"} if rounds else {}))
    assert theirs.index.tolist() == ours.index.tolist() == ["lagged", "mean"]
    differences = lag_densities(y, 20) - mean_densities(y, 20)
    error = 4 * np.hypot(*(result.mcse for result in results.values()))
    assert abs(theirs.loc["mean", "elpd_diff"]) == pytest.approx(differences.sum(), abs=error)
    assert theirs.loc["mean", "dse"] == pytest.approx(10 * differences.std(), abs=error)
    assert theirs["elpd"].tolist() == pytest.approx(ours["elpd"].tolist())
    assert theirs["weight"].tolist() == pytest.approx(ours["weight"].tolist(), abs=1e-3)


def test_importing_loads_no_extra():
    script = "import sys, sklfo.adapters, sklfo.plot, sklfo.testing; print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", script], text=True).split())
    assert "sklfo.plot" in loaded
    assert not loaded & {
        "matplotlib",
        "pymc",
        "pytensor",
        "numpyro",
        "jax",
        "xarray",
        "arviz_stats",
        "dask",
    }


@pytest.mark.parametrize(
    ("module", "extra", "use"),
    [
        ("matplotlib.pyplot", "plot", plot_pareto_k),
        ("xarray", "xarray", lambda result: result.to_arviz()),
        ("pymc", "pymc", lambda _: PyMCEstimator(lambda y: None).fit(Y, Y)),
        ("numpyro", "numpyro", lambda _: NumPyroEstimator(lambda y: None).fit(Y, Y)),
    ],
)
def test_a_missing_extra_is_named(monkeypatch, result, module, extra, use):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=rf'pip install "\.\[{extra}\]"'):
        use(result)
