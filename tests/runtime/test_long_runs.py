"""Seeds, workers, the cache, failures and progress."""

import io
import subprocess
import sys
import warnings
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytest
from estimators import NormalMean
from oracles import noise
from sklearn.base import clone

from sklfo import FitError, LeaveFutureOut, LFOSearchCV, LFOWarning, cross_validate_lfo
from sklfo.adapters import FunctionEstimator
from sklfo.models import BayesianAR

Y = noise(80) + np.linspace(0, 4, 80)
FITS = []


class Counted(NormalMean):
    def fit(self, X, y):
        FITS.append((len(y), self.random_state))
        return super().fit(X, y)


def fits_made(*arguments, **options):
    FITS.clear()
    result = cross_validate_lfo(*arguments, **options)
    return len(FITS), result


def workloads(n_jobs):
    model, cv = BayesianAR(n_draws=1000, random_state=3), LeaveFutureOut(20, step=10)
    search = LFOSearchCV(model, {"order": [0, 1, 2]}, cv=cv, n_jobs=n_jobs, refit=False).fit(
        None, Y
    )
    return [
        cross_validate_lfo(model, None, Y, cv=cv, method="exact", metrics="crps", n_jobs=n_jobs),
        cross_validate_lfo(clone(model), None, Y, series=np.arange(80) % 2, n_jobs=n_jobs),
        cross_validate_lfo(model, None, Y, method="combined", n_jobs=n_jobs),
        *search.results_,
    ]


def assert_identical(first, second):
    for one, other in zip(first, second, strict=True):
        pd.testing.assert_frame_equal(one.pointwise, other.pointwise, check_exact=True)
        assert (one.elpd, one.mcse) == (other.elpd, other.mcse)


@pytest.mark.parametrize("backend", ["loky", "threading"])
def test_one_seed_gives_one_result(backend):
    np.random.seed(1)  # noqa: NPY002
    serial = workloads(None)
    assert np.random.random() == np.random.RandomState(1).random()  # noqa: NPY002
    with joblib.parallel_config(backend=backend):
        assert_identical(serial, workloads(2))


def test_on_a_dask_cluster():
    distributed = pytest.importorskip("dask.distributed")
    serial = workloads(None)
    options = {
        "n_workers": 2,
        "threads_per_worker": 2,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        with joblib.parallel_config(backend="dask"):
            assert_identical(serial, workloads(-1))
        assert sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values()) > 0


def test_every_fit_has_its_own_stream():
    state = np.random.RandomState(0)
    _, first = fits_made(Counted(random_state=state), None, Y, method="exact")
    assert len({seed for _, seed in FITS}) == 60
    assert (
        cross_validate_lfo(Counted(random_state=state), None, Y, method="exact").elpd == first.elpd
    )
    assert (
        cross_validate_lfo(Counted(), None, Y).elpd != cross_validate_lfo(Counted(), None, Y).elpd
    )


def test_cache_is_reused_but_never_stale(tmp_path):
    options = {"memory": tmp_path, "random_state": 0}
    count, first = fits_made(Counted(), None, Y, **options)
    assert count == first.n_fits > 1
    count, again = fits_made(Counted(), None, Y, **options)
    assert count == 0
    assert_identical(
        [first, first], [again, cross_validate_lfo(Counted(), None, Y, random_state=0)]
    )
    for model, y, seed in [(Counted(), Y + 1e-9, 0), (Counted(3999), Y, 0), (Counted(), Y, 1)]:
        count, result = fits_made(model, None, y, memory=tmp_path, random_state=seed)
        assert count == result.n_fits


def test_cache_sees_a_changed_model_function(tmp_path):
    def model(source, shift):
        scope = {"np": np, "SHIFT": shift, "__name__": "__main__"}
        exec(f"def sample(X, y, seed): return np.full(1000, {source} + SHIFT)", scope)
        return FunctionEstimator(scope["sample"], lambda X, y, draws: -((y - draws[:, None]) ** 2))

    for source, shift in [(1, 0), (2, 0), (2, 1)]:
        result = cross_validate_lfo(model(source, shift), None, Y, memory=tmp_path, random_state=0)
        assert result.elpd == pytest.approx(-np.sum((Y[20:] - source - shift) ** 2))


def test_half_written_entries_are_recomputed(tmp_path):
    first = cross_validate_lfo(Counted(random_state=0), None, Y, memory=tmp_path)
    entry = next(tmp_path.rglob("output.pkl"))
    entry.write_bytes(entry.read_bytes()[:200])
    count, again = fits_made(Counted(random_state=0), None, Y, memory=tmp_path)
    assert count == 1
    assert_identical([first], [again])


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGKILL")
@pytest.mark.slow
def test_resumes_after_a_kill(tmp_path):
    script = """
import os, signal, sys
from estimators import NormalMean
from oracles import noise
from sklfo import cross_validate_lfo
class Mortal(NormalMean):
    def fit(self, X, y):
        if len(y) == int(sys.argv[2]):
            os.kill(os.getpid(), signal.SIGKILL)
        print("fit", len(y), flush=True)
        return super().fit(X, y)
model = Mortal(random_state=0)
print(cross_validate_lfo(model, None, noise(30), method="exact", memory=sys.argv[1]).elpd)
"""

    def run(fatal_origin):
        command = [sys.executable, "-c", script, str(tmp_path), str(fatal_origin)]
        return subprocess.run(
            command, cwd=Path(__file__).parents[1], capture_output=True, text=True
        )

    assert run(27).returncode == -9
    *fits, elpd = run(-1).stdout.splitlines()
    assert fits == ["fit 27", "fit 28", "fit 29"]
    assert (
        float(elpd)
        == cross_validate_lfo(NormalMean(random_state=0), None, noise(30), method="exact").elpd
    )


@pytest.mark.parametrize(("method", "n_jobs"), [("forward", None), ("exact", None), ("exact", 2)])
def test_a_failed_fit_keeps_what_was_scored(method, n_jobs):
    class Fragile(NormalMean):
        def fit(self, X, y):
            if len(y) > 45:
                raise ZeroDivisionError("too many rows")
            return super().fit(X, y)

    whole = cross_validate_lfo(NormalMean(random_state=0), None, Y, method=method)
    origin = min(o for o in whole.fit_origins if o > 45)
    with pytest.raises(FitError, match=f"origin {origin}.*too many rows") as caught:
        cross_validate_lfo(Fragile(random_state=0), None, Y, method=method, n_jobs=n_jobs)
    partial = caught.value.partial_result
    assert caught.value.origin == origin and not partial.reliable
    pd.testing.assert_frame_equal(partial.pointwise, whole.pointwise.loc[: origin - 1])


@pytest.mark.parametrize("backend", ["loky", "threading"])
def test_warnings_come_back_from_workers(backend):
    class Grumbling(NormalMean):
        def fit(self, X, y):
            if len(y) % 25 == 0:
                warnings.warn(f"{len(y)} rows", stacklevel=2)
            return super().fit(X, y)

    with (
        joblib.parallel_config(backend=backend),
        pytest.warns(LFOWarning, match="3 of 60 fits warned"),
    ):
        result = cross_validate_lfo(Grumbling(), None, Y, method="exact", n_jobs=2)
    assert result.fit_warnings == {n: [f"UserWarning: {n} rows"] for n in (25, 50, 75)}


@pytest.mark.parametrize(
    ("progress", "terminal", "shown"),
    [("auto", False, False), ("auto", True, True), (True, False, True), (False, True, False)],
)
def test_progress(monkeypatch, progress, terminal, shown):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr("sklfo._runtime.progress._QUIET_SECONDS", 0)
    cross_validate_lfo(NormalMean(random_state=0), None, Y, progress=progress)
    assert (
        ("/60" in stream.getvalue() and "fits=" in stream.getvalue())
        if shown
        else not stream.getvalue()
    )
