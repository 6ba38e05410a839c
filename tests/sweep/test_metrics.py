import numpy as np
import pytest
from estimators import FullNormalMean, mean_posterior
from numpy.testing import assert_allclose
from oracles import ar_covariance, conditional_density, noise
from scipy import stats

from sklfo import LeaveFutureOut, cross_validate_lfo
from sklfo.datasets import make_series
from sklfo.models import BayesianAR, Normal

ALL = ["rmse", "squared_error", "absolute_error", "crps", "coverage", "interval_width", "pit"]
METHODS = ["forward", "exact", "backward", "combined"]


def assert_gaussian_forecasts(result, mean, sd):
    """Bounds are five Monte Carlo errors; each factor is that statistic's asymptotic sd."""
    table = result.forecasts
    z = (table["observed"] - mean) / sd
    error = 5 / np.sqrt(result.pointwise["ess"][table["origin"]].to_numpy())
    crps = sd * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5)
    for name, exact, factor in [
        ("mean", mean, sd),
        ("q0.05", mean - 1.6449 * sd, 2.2 * sd),
        ("q0.75", mean + 0.6745 * sd, 1.4 * sd),
        ("rmse", sd * np.hypot(1, z), sd),
        ("absolute_error", sd * abs(z), sd),
        ("squared_error", (sd * z) ** 2, sd**2 * (2 * abs(z) + error)),
        ("crps", crps, 1.1 * sd),
        ("interval_width", 2 * 1.6449 * sd, 3 * sd),
        ("pit", stats.norm.cdf(z), 0.5),
    ]:
        assert (abs(table[name] - exact) < factor * error).all(), name
    clear = abs(abs(z) - 1.6449) > 2.2 * error
    assert (table["coverage"] == (abs(z) < 1.6449))[clear].all()


@pytest.mark.parametrize("method", METHODS)
def test_against_gaussian_formulas(method):
    y, cv = noise(50) + np.linspace(0, 2, 50), LeaveFutureOut(3, horizon=2, gap=1)
    result = cross_validate_lfo(
        FullNormalMean(random_state=0), None, y, cv=cv, method=method, k_threshold=0.5, metrics=ALL
    )
    table = result.forecasts
    mean, sd = np.array([mean_posterior(y[:origin]) for origin in table["origin"]]).T
    assert_gaussian_forecasts(result, mean, np.hypot(1, sd))
    assert_allclose(table["observed"], y[table["time"]])
    assert result.by_lead.index.tolist() == [2, 3]
    assert_allclose(result.by_lead[ALL], table.groupby("lead")[ALL].mean())
    assert_allclose(result.pointwise[ALL], table.groupby("origin")[ALL].sum())
    assert result.totals["crps"] == pytest.approx(table["crps"].sum())


@pytest.mark.parametrize("method", ["forward", "backward"])
@pytest.mark.parametrize("gap", [0, 2])
def test_against_ar1_formulas(method, gap):
    X, y = make_series(32, ar=[0.8], random_state=0)
    known = BayesianAR(
        ar_prior=Normal(0.8, 1e-6), intercept_prior=Normal(0, 1e-6), sigma_prior=Normal(1, 1e-6)
    )
    cv, metrics = LeaveFutureOut(20, horizon=3, gap=gap), [*ALL, "elpd_marginal", "elpd_simulated"]
    result = cross_validate_lfo(known, X, y, cv=cv, method=method, metrics=metrics, random_state=0)

    table = result.forecasts
    mean = 0.8 ** table["lead"] * y[table["origin"] - 1]
    sd = np.sqrt((1 - 0.64 ** table["lead"]) / 0.36)
    assert_gaussian_forecasts(result, mean, sd)
    marginal = stats.norm.logpdf(table["observed"], mean, sd)
    assert_allclose(result.leadwise["elpd_marginal"], marginal, atol=1e-4)
    # A simulated density is a mean of normal densities, whose variance is below peak * mean.
    error = np.sqrt(0.4 / np.exp(marginal) / result.pointwise["ess"].min())
    assert (abs(result.leadwise["elpd_simulated"] - marginal) < 5 * error).all()
    covariance = ar_covariance([0.8], 32)
    joint = [
        conditional_density(covariance, y, range(i), range(i + gap, i + gap + 3))
        for i in result.pointwise.index
    ]
    assert_allclose(result.pointwise["elpd"], joint, atol=1e-4)


def test_lake_huron_reference_values(huron):
    metrics, cv = ["rmse", "elpd_simulated", "elpd_marginal"], LeaveFutureOut(horizon=4)
    result = cross_validate_lfo(
        BayesianAR(4, random_state=0), *huron, cv=cv, metrics=metrics, method="combined"
    )
    assert result.totals == pytest.approx(
        {"elpd": -352.1, "rmse": 441.9, "elpd_simulated": -406.0, "elpd_marginal": -476.2}, abs=4
    )


def test_forecasts_never_see_held_out_values(huron):
    X, y = huron[0][:40], huron[1][:40]
    changed = np.r_[y[:30], y[30:] + 3]
    options = {"cv": LeaveFutureOut(28, horizon=4), "metrics": "crps", "random_state": 0}
    first, second = (
        cross_validate_lfo(BayesianAR(2), X, v, **options).forecasts.query("origin <= 30")
        for v in (y, changed)
    )
    assert_allclose(
        first[["mean", "q0.05", "q0.95"]], second[["mean", "q0.05", "q0.95"]], rtol=1e-12
    )


def test_own_metrics():
    def bias(observed, draws, weights):
        return weights @ draws - observed

    metrics = {"bias": bias, "worst": lambda *arguments: bias(*arguments).max()}
    result = cross_validate_lfo(
        FullNormalMean(random_state=0), None, noise((30, 2)), metrics=metrics
    )
    table = result.forecasts
    assert table["target"].tolist()[:4] == [0, 1, 0, 1]
    assert_allclose(table["bias"], table["mean"] - table["observed"], atol=1e-12)
    assert_allclose(result.pointwise["worst"], table.groupby("origin")["bias"].max())
    with pytest.raises(ValueError, match="'raw' returned shape"):
        cross_validate_lfo(
            FullNormalMean(), None, noise(30), metrics={"raw": lambda y, draws, w: draws}
        )
