"""Showing, storing and exporting results."""

import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from estimators import FullNormalMean
from oracles import noise

from sklfo import LeaveFutureOut, compare, cross_validate_lfo, cross_validate_loo
from sklfo.adapters import NumPyroEstimator, PyMCEstimator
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
    assert result.pointwise.columns.tolist() == ["time", "elpd", "pareto_k", "ess", "refit", "crps"]


@pytest.mark.parametrize(
    "path", sorted(Path(__file__).parent.glob("data/format_*.pickle")), ids=lambda p: p.stem
)
def test_stored_objects_open(path):
    stored = pickle.loads(path.read_bytes())
    result = stored["result"]
    assert result.pointwise[["elpd", "crps"]].sum().to_dict() == pytest.approx(stored["totals"])
    assert f"{result.elpd:.2f}" in str(result) and len(result.by_lead) == 2
    assert str(result.forecasts["time"].dt.tz) == "Europe/Berlin"
    assert compare({"one": result, "other": result})["weight"].tolist() == [0.5, 0.5]
    assert stored["splitter"].get_n_splits(Y) == 1
    for model, prediction in zip(stored["models"], stored["predictions"], strict=True):
        assert model.predict(stored["X"]) == pytest.approx(prediction)
    assert stored["scorer"](stored["models"][0], stored["X"], [0.0, 0.0]) < 0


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
    dataset, exported = result.to_xarray(), result.to_arviz()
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
        other = cross_validate_lfo(
            FullNormalMean(random_state=1), None, Y, cv=LeaveFutureOut(horizon=2)
        )
        assert "49 forecast origins" in str(exported)
        assert len(arviz.compare({"a": exported, "b": other.to_arviz()})) == 2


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
