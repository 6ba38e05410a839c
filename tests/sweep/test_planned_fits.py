"""The combined method's fits: where they are planned, and making them side by side."""

import io
import re
import subprocess
import sys
import threading

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from regression import KnownNoise, exact_draws, exact_score, posterior_of, regression_data

from sklfo import FitError, LeaveFutureOut, cross_validate_lfo
from sklfo._estimator.posterior import Posterior
from sklfo._estimator.wrappers import Unwrapped
from sklfo._input.reading import read_series
from sklfo._runtime.progress import Progress
from sklfo._sweep.combined.placing import squared_distances
from sklfo.datasets import make_series
from sklfo.models import ConjugateRegression, InverseGamma, Normal

X, Y = regression_data(200, 50)
FITTED = []


def run(estimator=None, first=80, y=Y, **options):
    options = {"cv": LeaveFutureOut(first), "method": "combined", "random_state": 0} | options
    return cross_validate_lfo(estimator or KnownNoise(), X, y, **options)


def assert_identical(one, other):
    pd.testing.assert_frame_equal(one.pointwise, other.pointwise, check_exact=True)
    assert (one.elpd, one.mcse, one.fit_origins) == (other.elpd, other.mcse, other.fit_origins)


class Counted(KnownNoise):
    def fit(self, X, y):
        FITTED.append((len(y), self.n_draws, self.start))
        return super().fit(X, y)


@pytest.mark.parametrize("has_trend", [False, True])
def test_the_last_fit_tells_the_distances_between_earlier_posteriors(has_trend):
    X, y = regression_data(1000, 40)
    if has_trend:
        X[:, 20:] = X[:, :20] * np.linspace(0, 10, 1000)[:, None]
        y = X.sum(axis=1) + np.random.default_rng(1).normal(size=1000)
    series, cuts = read_series(X, y, None)[None], np.arange(400, 1001, 5)
    scout = Posterior(
        Unwrapped.of(KnownNoise().fit(X, y)), exact_draws(X, y), series, 0, 1000, 1000
    )
    exact = []
    for start, stop in zip(cuts[:-10:10], cuts[10::10], strict=True):
        (one, wide), (other, narrow) = (posterior_of(X[:n], y[:n]) for n in (start, stop))
        precisions = np.linalg.inv(wide) + np.linalg.inv(narrow)
        spread = np.trace(np.linalg.solve(wide, narrow) + np.linalg.solve(narrow, wide)) - 80
        exact.append(
            ((one - other) @ precisions @ (one - other) + spread) / 2
        )  # Jeffreys' divergence
    ratios = np.diagonal(squared_distances(scout, cuts), 10)[::10] / exact
    assert 1 / 2 < np.median(ratios) < 2


def test_inner_fits_are_brief_and_start_from_a_fit_of_not_many_more_rows():
    FITTED.clear()
    result = run(Counted(), first=60)
    assert sorted(n_rows for n_rows, _, _ in FITTED) == result.fit_origins
    assert FITTED[0] == (200, 4000, 0)
    assert all(n_draws == 1000 for n_rows, n_draws, _ in FITTED if 100 < n_rows < 200)
    assert all(0 < start <= 3 * n_rows for n_rows, _, start in FITTED[1:])
    assert abs(result.elpd - exact_score(X, Y, slice(60), range(60, 200))) < 4 * result.mcse < 0.1
    exact = [exact_score(X, Y, slice(origin), [origin]) for origin in range(60, 200)]
    assert np.sqrt(np.mean((result.pointwise["elpd"] - exact) ** 2)) < 0.08
    assert result.pointwise["pareto_k"].max() <= 0.7


def test_many_fits_are_made_in_three_waves_and_each_starts_from_a_later_fit():
    FITTED.clear()
    X, y = regression_data(600, 100)
    options = {"cv": LeaveFutureOut(220), "method": "combined", "random_state": 0}
    assert cross_validate_lfo(Counted(), X, y, **options).n_fits > 13
    assert all(start > n_rows for n_rows, _, start in FITTED[1:])
    earliest_starts = np.minimum.accumulate([start for _, _, start in FITTED[1:]])
    assert (np.unique(earliest_starts, return_counts=True)[1] > 1).sum() == 3


def test_the_early_fits_of_a_drifting_series_are_planned_anew_by_a_nearer_fit(monkeypatch):
    X, noise = make_series(4000, random_state=0)
    y, cv = noise + 8 * X[:, 0] ** 2, LeaveFutureOut(50)  # a bend, which a line misses ever more
    model = ConjugateRegression(
        intercept_prior=Normal(0, 10),
        coef_prior=Normal(0, 10),
        variance_prior=InverseGamma(1, 1),
        n_draws=1000,
    )
    options = {"cv": cv, "method": "combined", "random_state": 0}
    monkeypatch.setattr(sys, "stderr", shown := io.StringIO())
    result = cross_validate_lfo(model, X, y, progress=True, **options)
    assert f"fits={result.n_fits}]" in shown.getvalue()  # and none is still awaited
    exact = model.fit(X[:50], y[:50]).log_predictive_density(X[50:], y[50:]).sum()
    assert result.reliable and abs(result.elpd - exact) < 4 * result.mcse < 0.1
    monkeypatch.setattr("sklfo._sweep.combined.method._MAX_ROWS_RATIO", np.inf)
    assert result.n_fits < 0.7 * cross_validate_lfo(model, X, y, **options).n_fits


def test_no_inner_fit_is_made_if_refits_are_ruled_out():
    assert run(first=190, k_threshold=np.inf).fit_origins == [190, 200]


@pytest.mark.parametrize("backend", ["loky", "threading"])
def test_results_do_not_depend_on_the_workers_and_their_fits_are_cached(backend, tmp_path):
    y = Y + 12 * (np.arange(200) == 150)
    serial = run(y=y, first=140)
    with joblib.parallel_config(backend=backend):
        assert_identical(serial, run(Counted(), y=y, first=140, n_jobs=2, memory=tmp_path))
    FITTED.clear()
    assert_identical(serial, run(Counted(), y=y, first=140, memory=tmp_path))
    assert not FITTED


class Meeting(KnownNoise):
    """Its first six warm fits go on only once all of them have begun."""

    barrier, places = threading.Barrier(6), threading.Semaphore(6)

    def fit(self, X, y):
        if self.start and self.places.acquire(blocking=False):
            self.barrier.wait(timeout=60)
        return super().fit(X, y)


def test_six_workers_make_six_fits_at_once():
    with joblib.parallel_config(backend="threading"):
        result = run(Meeting(), n_jobs=6)
    assert not Meeting.barrier.broken and not result.notes


class Failing(Counted):
    fails = True

    def fit(self, X, y):
        if self.fails and 150 < len(y) < 200:
            raise ArithmeticError("overflow")
        return super().fit(X, y)


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_a_failed_fit_keeps_its_cause_and_the_scores_so_far(n_jobs):
    with pytest.raises(FitError) as caught:
        run(Failing(), n_jobs=n_jobs)
    partial = caught.value.partial_result
    assert isinstance(caught.value.__cause__, ArithmeticError) and not partial.reliable
    exact = [exact_score(X, Y, slice(origin), [origin]) for origin in partial.pointwise.index]
    first, *_, last, _ = partial.fit_origins  # the fit on all rows has no neighbour yet
    assert partial.pointwise.index.tolist() == list(range(first, last))
    assert_allclose(partial.pointwise["elpd"], exact, atol=4 * 0.15)


class Unpicklable(KnownNoise):
    def fit(self, X, y):
        self.lock_ = threading.Lock()
        return super().fit(X, y)


def test_fits_that_cannot_leave_a_worker_are_made_here_with_a_note():
    result = run(Unpicklable(), first=140, n_jobs=2)
    assert_identical(result, run(first=140))
    assert "made one after another" in result.notes[0]


@pytest.mark.slow
def test_a_notebooks_class_still_sees_its_variables_after_fits_in_workers():
    script = """
from regression import *
from sklfo import LeaveFutureOut, cross_validate_lfo
class Mine(KnownNoise):
    def scale(self):
        return SCALE
SCALE, options = 1, {"method": "combined", "cv": LeaveFutureOut(140), "random_state": 0}
assert not cross_validate_lfo(Mine(), *regression_data(200, 50), n_jobs=2, **options).notes
SCALE = 2
assert Mine().scale() == 2
"""
    subprocess.run(
        [sys.executable, "-c", script],
        cwd=sys.modules["regression"].__file__.rpartition("/")[0],
        check=True,
    )


def test_the_bar_counts_the_planned_fits(monkeypatch):
    monkeypatch.setattr(sys, "stderr", shown := io.StringIO())
    monkeypatch.setattr(
        "tqdm.std.time", iter(np.arange(1e4)).__next__
    )  # so that every update shows
    result = run(progress=True)
    counts = [tuple(map(int, one)) for one in re.findall(r"fits=(\d+)/(\d+)", shown.getvalue())]
    assert counts[0][0] == 1 and 0.7 * result.n_fits <= counts[0][1] <= result.n_fits
    assert "120/120" in shown.getvalue()


def test_the_time_left_follows_from_the_cost_of_the_planned_fits(monkeypatch):
    clock = [0.0]
    monkeypatch.setattr(sys, "stderr", shown := io.StringIO())
    for name in ("tqdm.std.time", "time.monotonic"):
        monkeypatch.setattr(name, lambda: clock[0])
    with Progress(100, True) as bar:
        bar.expect(9, cost=3)
        clock[0] = 60
        bar.advance(origins=90, fits=1, cost=1)
        assert "90/100 [01:00<02:00, fits=1/9]" in shown.getvalue()


class WholePasses(KnownNoise):
    evaluates_all_rows = True

    def log_likelihood(self, X, y, draws, *, start=0):
        FITTED.append(len(draws))
        return super().log_likelihood(X, y, draws, start=start)


@pytest.mark.parametrize("options", [{}, {"method": "forward", "moment_match": True}], ids=str)
def test_few_draws_at_a_time_give_the_same_scores_on_a_panel(monkeypatch, options):
    monkeypatch.setattr("sklfo._estimator.posterior._VALUES_PER_CHUNK", 300 * 199)
    X, y = regression_data(200, 5)
    y[[50, 170]] = np.nan, 15
    options = {"method": "combined", "groups": np.arange(200) // 4, "random_state": 0} | options
    FITTED.clear()
    whole, chunked = (
        cross_validate_lfo(kind(), X, y, **options) for kind in (KnownNoise, WholePasses)
    )
    assert max(FITTED) == 300
    assert_allclose(chunked.pointwise["elpd"], whole.pointwise["elpd"], atol=1e-8)
    assert chunked.mcse == pytest.approx(whole.mcse)
