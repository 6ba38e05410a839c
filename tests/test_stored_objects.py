"""What users stored with earlier releases opens, and gives the numbers that it gave then."""

import inspect
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from stored import TEST, TIME, Y, dated_numbers, dated_tables, later_scores, numbers

import sklfo
from sklfo import adapters, compare, cross_validate_lfo, models

DATA = Path(__file__).parent / "data"
STORED = {
    f"{path.parent.name}/{path.stem}/{name}": entry
    for path in sorted(DATA.glob("format_*/*.pickle"))
    for name, entry in pickle.loads(path.read_bytes()).items()
}
PREPARED = {
    f"{path.stem}/{name}": entry
    for path in sorted(DATA.glob("*_prepared.pickle"))
    for name, entry in pickle.loads(path.read_bytes()).items()
}
LATEST = {"SeasonalNaive"}  # the public classes that only the latest files hold
needs_numpy_2 = pytest.mark.skipif(np.__version__ < "2", reason="they hold arrays of NumPy 2")


@needs_numpy_2
@pytest.mark.parametrize("key", STORED)
def test_opens_with_the_same_numbers(key):
    _, group, name = key.split("/")
    if group != "core":
        pytest.importorskip(group)
    if name in ("comparison", "LFOSearchCV", "forecast") and pd.__version__ < "3":
        pytest.skip("it holds objects of pandas 3")
    content, expected = STORED[key]
    for package in ("pyarrow", "tblib"):  # if installed, they pickle pandas' text and exceptions
        if package.encode() in content:
            pytest.importorskip(package)
    opened = pickle.loads(content)
    assert_allclose(numbers(opened), expected, rtol=1e-7, atol=1e-9)
    assert_allclose(numbers(pickle.loads(pickle.dumps(opened))), expected, rtol=1e-7, atol=1e-9)
    assert repr(opened)
    if hasattr(opened, "get_params"):
        assert clone(opened).get_params().keys() == opened.get_params().keys()


@pytest.mark.parametrize("key", PREPARED)
def test_a_prepared_adapter_opens_and_can_be_fitted(key):
    pytest.importorskip(key.split("/")[1])
    content, (means, sds) = PREPARED[key]
    opened = pickle.loads(content)
    assert (clone(opened)._view is not None) == key.endswith("for_series")
    # A sampler need not repeat its draws on another machine. Each fit has 100 effective ones.
    assert (abs(later_scores(opened)[0] - means) < 4 * np.multiply(sds, (2 / 100) ** 0.5)).all()


@needs_numpy_2
def test_stored_objects_go_on_working():
    def opened(name):
        return pickle.loads(STORED[f"format_1/core/{name}"][0])

    old, cv = opened("LFOResult"), opened("LeaveFutureOut")
    dated = pd.Series(Y, pd.period_range("2001-01", periods=len(Y), freq="M"))
    new = cross_validate_lfo(opened("BayesianAR"), TIME, dated, cv=cv)
    assert abs(compare({"old": old, "new": new})["elpd_diff"].min()) < 4 * 2**0.5 * old.mcse
    assert f"{old.elpd:.2f}" in old._repr_html_()
    assert opened("matched scorer")(opened("BayesianTrend"), *TEST) < 0


@pytest.mark.parametrize(
    ("folder", "added_since"),
    [
        (
            "format_1",
            {"ParticleFilter", "PrefixEstimator", "StanEstimator", "StatsmodelsEstimator"} | LATEST,
        ),
        ("format_2", {"StanEstimator", "StatsmodelsEstimator"} | LATEST),
        ("format_3", LATEST),
        ("format_3b", LATEST),
        (
            "format_3d",
            {"NumPyroEstimator", "PyMCEstimator", "StanEstimator", "StatsmodelsEstimator"},
        ),
    ],
)
def test_every_public_class_is_stored(folder, added_since):
    content = b"".join(entry[0] for key, entry in STORED.items() if key.startswith(f"{folder}/"))
    public = {
        name
        for package in (sklfo, models, adapters)
        for name in package.__all__
        if inspect.isclass(getattr(package, name))
    }
    assert {name for name in public if name.encode() not in content} == added_since


@pytest.mark.skipif(pd.__version__ < "3", reason="they hold objects of pandas 3")
@pytest.mark.parametrize("path", sorted(DATA.glob("*_dated.pickle")), ids=lambda path: path.stem)
def test_models_keep_the_calendar_that_they_were_fitted_on(path):
    tables = dated_tables()
    for name, (model, expected) in pickle.loads(path.read_bytes()).items():
        for opened in (model, pickle.loads(pickle.dumps(model))):
            assert_allclose(
                dated_numbers(opened, *tables[name][:2]), expected, atol=1e-8, err_msg=name
            )


@needs_numpy_2
def test_a_result_of_format_3_keeps_its_horizons_scales_rows_and_notes():
    result = pickle.loads(STORED["format_3/core/durations"][0])
    assert "horizon 3 to 4" in str(result) and result.notes == ["One time step is 1 month."]
    assert result.scores_by(TIME[:, 0] > 0.65)["n_forecasts"].tolist() == [4, 3]
    assert_allclose(result._scales["mase"], [abs(Y[1:n] - Y[: n - 1]).mean() for n in (25, 30)])


@needs_numpy_2
def test_results_of_earlier_releases_can_be_mixed():
    old = pickle.loads(STORED["format_3/core/tracked"][0])
    new = cross_validate_lfo(models.SeasonalNaive(), TIME, Y, metrics=["mase", "wis"])
    mixed = sklfo.stack({"old": old, "new": new})
    assert list(mixed.totals) == ["elpd", "mase"] and "'wis'" in mixed.notes[0]
    assert len(compare({"old": old, "new": new, "mixed": mixed}, metric="mase")) == 3
    with pytest.raises(ValueError, match="earlier release.*Run it again"):
        sklfo.score_forecasts(new.forecasts, like=old)


@needs_numpy_2
def test_a_stored_pooled_result_can_be_mixed_split_and_matched():
    pooled, mixed = (pickle.loads(STORED[f"format_3d/core/{n}"][0]) for n in ("pooled", "mixture"))
    assert sklfo.stack({"only": pooled}).totals == pytest.approx(pooled.totals)
    assert len(compare({"a": pooled, "b": mixed}, metric="crps", by_series=True)) == 4
    assert (
        sklfo.score_forecasts(mixed.forecasts, like=pooled).totals["mase"] == mixed.totals["mase"]
    )
    assert mixed.next_weights.index.tolist() == ["line", "naive"]


def test_a_bundle_with_time_zones():
    stored = pickle.loads((DATA / "format_1.pickle").read_bytes())
    result = stored["result"]
    assert result.pointwise[["elpd", "crps"]].sum().to_dict() == pytest.approx(stored["totals"])
    assert f"{result.elpd:.2f}" in str(result) and len(result.by_lead) == 2
    assert str(result.forecasts["time"].dt.tz) == "Europe/Berlin"
    assert compare({"one": result, "other": result})["weight"].tolist() == [0.5, 0.5]
    assert stored["splitter"].get_n_splits([0] * 70) == 1
    for model, prediction in zip(stored["models"], stored["predictions"], strict=True):
        assert model.predict(stored["X"]) == pytest.approx(prediction)
    assert stored["scorer"](stored["models"][0], stored["X"], [0.0, 0.0]) < 0
