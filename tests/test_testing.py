import numpy as np
import pytest
from estimators import FullNormalMean, Lagged, NormalMean
from scipy import stats
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from sklfo.datasets import make_series
from sklfo.testing import check_estimator

X, Y = make_series(60, ar=[0.6], random_state=0)


class Transposed(NormalMean):
    def log_likelihood(self, X, y, draws):
        return super().log_likelihood(X, y, draws).T


class Centring(NormalMean):
    def log_likelihood(self, X, y, draws):
        return super().log_likelihood(X, y - y.mean(), draws)


class Peeking(Lagged):
    def log_likelihood(self, X, y, draws):
        return stats.norm.logpdf(y, draws[:, None] * np.append(y[1:], 0))


class Forgetful(Lagged):
    def log_likelihood(self, X, y, draws):
        return stats.norm.logpdf(y, draws[:, None] * np.append(0, y[:-1]))


class Redrawing(NormalMean):
    def log_likelihood(self, X, y, draws):
        return super().log_likelihood(X, y, {"mean": np.random.default_rng().normal(size=100)})


class IgnoresStart(NormalMean):
    def log_likelihood(self, X, y, draws, start=0):
        return super().log_likelihood(X, y, draws)


class Misdeclared(Lagged):
    serially_dependent = False


@pytest.mark.parametrize(
    "model", [NormalMean(), FullNormalMean(), Lagged(), make_pipeline(StandardScaler(), Lagged())]
)
def test_sound_estimators_pass(model):
    assert check_estimator(model, X, Y) is None


@pytest.mark.parametrize(
    ("kind", "message"),
    [
        (Transposed, "returned shape"),
        (Centring, "looks ahead"),
        (Peeking, "looks ahead"),
        (Forgetful, "ignores the training history"),
        (Redrawing, "differs between calls"),
        (IgnoresStart, "start="),
        (Misdeclared, "serially_dependent"),
    ],
)
def test_faults_are_caught(kind, message):
    with pytest.raises(AssertionError, match=message):
        check_estimator(kind(), X, Y)
