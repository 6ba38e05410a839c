import numpy as np
import pytest
from estimators import NeverFitted, NormalMean
from numpy.testing import assert_allclose
from oracles import column, noise
from scipy import stats
from sklearn.compose import TransformedTargetRegressor
from sklearn.frozen import FrozenEstimator
from sklearn.kernel_approximation import RBFSampler
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import (
    FunctionTransformer,
    PolynomialFeatures,
    PowerTransformer,
    SplineTransformer,
    StandardScaler,
)

from sklfo import LeaveFutureOut, LFOWarning, Refittable, cross_validate_lfo
from sklfo.datasets import make_paper_series
from sklfo.models import BayesianAR, BayesianGP, ConjugateRegression, Normal

X, Y = make_paper_series("quadratic", 90, random_state=0)
POSITIVE = np.exp(noise(60) + 1)


def logged(estimator):
    return TransformedTargetRegressor(estimator, func=np.log, inverse_func=np.exp)


def scored(model, X, y, block_size=None):
    cv = LeaveFutureOut(block_size=block_size)
    return cross_val_score(model, X, y, cv=cv, scoring=cv.make_scorer(), error_score="raise").sum()


@pytest.mark.parametrize(
    "wrap", [lambda p: p, Refittable, make_pipeline], ids=["plain", "refittable", "nested"]
)
def test_pipeline_equals_features_made_by_hand(wrap):
    steps = StandardScaler(copy=False), "passthrough", PolynomialFeatures(2, include_bias=False)
    pipeline = wrap(make_pipeline(*steps, ConjugateRegression(random_state=0)))
    plain = cross_validate_lfo(ConjugateRegression(random_state=0), np.c_[X, X**2], Y)
    for total in (cross_validate_lfo(pipeline, X, Y).elpd, scored(pipeline, X, Y)):
        assert abs(total - plain.elpd) < 4 * np.sqrt(2) * plain.mcse
    assert_allclose(X[:, 0], np.linspace(0, 1, 90))


@pytest.mark.filterwarnings("ignore:.*rest on a few draws")
@pytest.mark.parametrize("method", ["forward", "exact"])
@pytest.mark.parametrize("changed", ["X", "y"])
def test_later_rows_do_not_leak(method, changed):
    data = {"X": np.c_[X, noise(90)], "y": Y}
    other = data | {changed: np.concatenate([data[changed][:80], data[changed][80:] + 1e6])}
    pipeline = make_pipeline(StandardScaler(), ConjugateRegression(random_state=0))
    first, second = (
        cross_validate_lfo(pipeline, **d, method=method).pointwise["elpd"] for d in (data, other)
    )
    assert_allclose(first.loc[:79], second.loc[:79], rtol=1e-10)


class LogNormalMean(NormalMean):
    def fit(self, X, y):
        return super().fit(X, np.log(y))

    def log_likelihood(self, X, y, draws):
        return stats.lognorm.logpdf(y, 1, scale=np.exp(draws["mean"])[:, None])


class Predicting(NormalMean):
    def predict(self, X):
        return np.full(len(X), self.mean_)


@pytest.mark.parametrize("scale", [1e-8, 1, 1e8])
def test_normal_model_of_log_y_is_the_lognormal_model(scale):
    y, cv = scale * POSITIVE, LeaveFutureOut(horizon=2)
    wrapped = cross_validate_lfo(logged(Predicting(random_state=0)), None, y, cv=cv)
    direct = cross_validate_lfo(LogNormalMean(random_state=0), None, y, cv=cv)
    assert_allclose(wrapped.pointwise["elpd"], direct.pointwise["elpd"], atol=1e-8)


@pytest.mark.parametrize("method", ["forward", "backward", "combined"])
def test_target_transform_with_every_method(method):
    options = {"method": method, "random_state": 0, "metrics": "pit", "cv": LeaveFutureOut(gap=1)}
    wrapped = cross_validate_lfo(logged(BayesianAR()), None, POSITIVE, **options)
    direct = cross_validate_lfo(BayesianAR(), None, np.log(POSITIVE), **options)
    assert_allclose(
        wrapped.pointwise["elpd"], direct.pointwise["elpd"] - np.log(POSITIVE[21:]), atol=1e-7
    )
    assert_allclose(wrapped.forecasts["q0.5"], np.exp(direct.forecasts["q0.5"]))


def test_target_transform_in_the_scorer():
    model = make_pipeline(StandardScaler(), logged(ConjugateRegression(random_state=0)))
    result = cross_validate_lfo(model, X, np.exp(Y / 3))
    assert result.n_fits > 1
    assert abs(scored(model, X, np.exp(Y / 3)) - result.elpd) < 4 * np.sqrt(2) * result.mcse


def test_a_value_outside_the_transform_is_named():
    with pytest.raises(ValueError, match="time step 50"):
        cross_validate_lfo(
            logged(ConjugateRegression()), None, np.where(np.arange(60) == 50, 0, POSITIVE)
        )


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (make_pipeline(SplineTransformer(), NeverFitted()), "SplineTransformer change"),
        (
            TransformedTargetRegressor(NeverFitted(), transformer=PowerTransformer()),
            "PowerTransformer change",
        ),
        (make_pipeline(FunctionTransformer(lambda X: X - X.mean()), NeverFitted()), "other rows"),
        (make_pipeline(StandardScaler(), BayesianGP(domain=(-9, 99))), "units change"),
        (BayesianGP(), "without a domain"),
    ],
)
def test_a_model_that_changes_under_refitting_is_refused(model, message):
    with pytest.raises(ValueError, match=message):
        cross_validate_lfo(model, X, Y)


@pytest.mark.parametrize("wrap", [lambda p: p, Refittable], ids=["plain", "refittable"])
def test_the_scorer_refuses_moving_knots_unless_exact(wrap):
    pipeline = wrap(make_pipeline(SplineTransformer(), ConjugateRegression(random_state=0)))
    with pytest.raises(ValueError, match="SplineTransformer"):
        scored(pipeline, X, Y)
    assert np.isfinite(scored(pipeline, X[:25], Y[:25], block_size=1))


@pytest.mark.parametrize(
    "step",
    [
        FrozenEstimator(RBFSampler(n_components=3, random_state=0).fit(X)),
        RBFSampler(n_components=3),
    ],
)
def test_fixed_features_are_accepted(step):
    pipeline = make_pipeline(step, ConjugateRegression())
    forward, exact = (
        cross_validate_lfo(pipeline, X, Y, method=m, random_state=0) for m in ("forward", "exact")
    )
    assert abs(forward.elpd - exact.elpd) < 4 * np.hypot(forward.mcse, exact.mcse)


def test_a_scaler_on_X_leaves_a_prior_on_sigma_alone():
    model = BayesianAR(sigma_prior=Normal(0, 2), random_state=0)
    scaled, plain = (
        cross_validate_lfo(m, X, Y) for m in (make_pipeline(StandardScaler(), model), model)
    )
    assert scaled.elpd == pytest.approx(plain.elpd)


def test_audit():
    class Recentring(NormalMean):
        """Subtracts an offset from its latest rows, which no reweighting can update."""

        def fit(self, X, y):
            self.offset_ = np.mean(y[-3:])
            return super().fit(X, y - self.offset_)

        def log_likelihood(self, X, y, draws):
            return super().log_likelihood(X, y - 2 * self.offset_, draws)

    y = noise(100)
    sound = cross_validate_lfo(NormalMean(random_state=0), column(100), y, audit=4)
    assert sound.reliable and len(sound.audit) == 4
    assert not set(sound.audit.index) & set(sound.fit_origins)
    with pytest.warns(LFOWarning, match="audit disagrees"):
        assert not cross_validate_lfo(Recentring(random_state=0), column(100), y, audit=4).reliable
