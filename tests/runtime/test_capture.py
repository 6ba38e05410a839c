"""A fit's warnings under threads."""

import threading
import warnings

import joblib
import pytest
from estimators import NormalMean
from oracles import noise

from sklfo import LFOWarning, cross_validate_lfo
from sklfo._runtime.capture import recorded_warnings
from sklfo._runtime.parallel import run_tasks


def test_one_worker_cannot_displace_the_recorder_of_another():
    entered, recording, left = (threading.Event() for _ in range(3))

    def work(records):
        if not records:
            with warnings.catch_warnings():  # as in scikit-learn's check_array
                entered.set()
                recording.wait(10)
            return left.set()
        entered.wait(10)
        with recorded_warnings() as log:
            recording.set()
            left.wait(10)
            warnings.warn("not converged", stacklevel=1)
        return log

    with joblib.parallel_config(backend="threading"):
        assert list(run_tasks(work, [(False,), (True,)], 2))[1] == ["UserWarning: not converged"]


def test_a_displaced_recorder_is_reported():
    older = warnings.catch_warnings()

    class Interrupted(NormalMean):
        def fit(self, X, y):
            older.__exit__(None, None, None)  # what another thread may do at any time
            return super().fit(X, y)

    with pytest.warns(LFOWarning, match="Another thread"):
        older.__enter__()
        assert not cross_validate_lfo(Interrupted(), None, noise(21)).reliable
