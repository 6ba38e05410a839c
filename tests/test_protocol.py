"""The protocol as users check it with mypy."""

from pathlib import Path

import pytest
from estimators import FullNormalMean, NormalMean

import sklfo
from sklfo import cross_validate_lfo, protocol
from sklfo.models import BayesianAR
from sklfo.protocol import BayesianEstimator, SupportsMoves

PROGRAM = """
import numpy as np
from sklfo.models import BayesianAR
from sklfo.protocol import BayesianEstimator, Declarations, SupportsMoves

class Sound(Declarations):
    serially_dependent = False
    def fit(self, times: np.ndarray, values: np.ndarray) -> "Sound": return self
    def sample_posterior(self) -> np.ndarray: return np.zeros(1)
    def log_likelihood(self, X: object, y: object, draws: np.ndarray) -> np.ndarray: return draws

class NoDraws:
    def fit(self, X: object, y: object) -> None: pass
    def sample_posterior(self) -> np.ndarray: return np.zeros(1)
    def log_likelihood(self, X: object, y: object) -> np.ndarray: return np.zeros(1)

class Misdeclared(Sound):
    accepts_missing = "yes"  # wrong
    slow_fit = "yes"  # wrong

a: BayesianEstimator[np.ndarray] = Sound()
b: BayesianEstimator[np.ndarray] = NoDraws()  # wrong
c: SupportsMoves[np.ndarray] = Sound()  # wrong
d: SupportsMoves[np.ndarray] = BayesianAR()
"""


def test_mypy_finds_the_faults_and_nothing_else(tmp_path, monkeypatch):
    api = pytest.importorskip("mypy.api")
    monkeypatch.setenv("MYPYPATH", str(Path(sklfo.__file__).parents[1]))
    options = ["--follow-imports=silent", f"--cache-dir={tmp_path}"]
    report = api.run([*options, "--config-file=", "--ignore-missing-imports", "-c", PROGRAM])[0]
    found = {int(line.split(":")[1]) for line in report.splitlines() if ": error:" in line}
    assert found == {i for i, line in enumerate(PROGRAM.split("\n"), 1) if "# wrong" in line}


def test_isinstance():
    assert isinstance(NormalMean(), BayesianEstimator) and not isinstance(
        object(), BayesianEstimator
    )
    assert isinstance(FullNormalMean(), SupportsMoves) and not isinstance(
        NormalMean(), SupportsMoves
    )


@pytest.mark.parametrize(
    "name", ["FeatureChecks", "PriorDrift", "SimulatedLags", "WholeSeries", "YearClock"]
)
def test_released_names_that_the_manual_leaves_out_still_work(name):
    capability = getattr(protocol, f"Supports{name}")
    assert capability.__name__ in protocol.__all__ and not isinstance(NormalMean(), capability)
    assert isinstance(BayesianAR(), capability) == (name != "WholeSeries")


def test_a_missing_method_is_named_with_its_arguments_and_its_description():
    call = r"sample_predictive\(X, y, draws, \*, random_state\)"
    with pytest.raises(TypeError, match=f"{call}.*sklfo.protocol.SupportsPredictiveDraws"):
        cross_validate_lfo(NormalMean(), None, range(30), metrics="crps")
