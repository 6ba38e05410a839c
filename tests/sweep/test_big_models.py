"""Hierarchical models with tens of parameters, against quadrature."""

import hierarchical as models
import numpy as np
import pytest
from grid_models import GridModel, quadrature
from numpy.testing import assert_allclose

from sklfo import LeaveFutureOut, LFOWarning, cross_validate_lfo

WEEKLY = models.weekly()


def score(problem, horizon=1, step=1, seed=0, **options):
    cv = LeaveFutureOut(problem.first, horizon=horizon, step=step)
    model = models.estimator_for(problem, random_state=seed)
    options = {"method": "combined", "groups": problem.times} | options
    return cross_validate_lfo(model, problem.X, problem.y, cv=cv, **options)


def exact_scores(problem, origins, horizon=1):
    ends = [[models.log_evidence(problem, i + lead) for i in origins] for lead in (horizon, 0)]
    return np.subtract(*ends)


@pytest.mark.parametrize("make", [models.weekly, models.funnel, models.counts])
def test_combined_gives_the_total_and_each_score(make):
    result = score(problem := make())
    assert abs(result.elpd - models.true_total(problem)) < 4 * result.mcse < 0.1
    some = result.pointwise["elpd"][::8]
    assert np.sqrt(np.mean((some - exact_scores(problem, some.index)) ** 2)) < 0.05


@pytest.mark.parametrize(("horizon", "step"), [(13, 13), (20, 10), (2, 30)])
@pytest.mark.slow
def test_combined_with_horizons_and_steps(horizon, step):
    result = score(WEEKLY, horizon, step)
    exact = exact_scores(WEEKLY, result.pointwise.index, horizon)
    assert abs(result.elpd - exact.sum()) < 4 * result.mcse < 1


@pytest.mark.slow
def test_combined_on_grouped_rows_with_forecast_metrics():
    problem = models.panel(n_stores=6, n_weeks=16)
    result, refitted = (score(problem, metrics="crps", method=m) for m in ("combined", "exact"))
    assert abs(result.elpd - models.true_total(problem)) < 4 * result.mcse < 0.1
    error = 4 / np.sqrt(result.pointwise["ess"].min())  # the forecasts' spread is below 1
    assert_allclose(result.pointwise["crps"], refitted.pointwise["crps"], atol=error)


def test_the_closing_fit_finds_a_mode_that_forward_cannot_see():
    grid = quadrature(name := "level shift, fixed scale", 0)
    result = cross_validate_lfo(GridModel(name, random_state=0), None, grid.y, method="combined")
    assert abs(result.elpd - (grid.log_evidences[-1] - grid.log_evidences[20])) < 0.01


def test_backward_on_a_big_model_is_not_called_reliable():
    result = score(WEEKLY, method="backward", k_threshold=0.6)
    assert not result.reliable
    assert abs(result.elpd - models.true_total(WEEKLY)) < 3 * result.mcse


def with_outliers(n_columns):
    problem = models.regressors(n_columns=n_columns, n_rows=300)._replace(first=290)
    problem.y[[292, 297]] += [12, -14]
    return problem


@pytest.mark.filterwarnings("ignore:.*saves little")
@pytest.mark.parametrize("method", ["forward", "combined"])
@pytest.mark.slow
def test_outliers_in_a_model_too_big_to_move_its_draws(method):
    result = score(problem := with_outliers(110), method=method)
    assert result.reliable and len(set(result.fit_origins)) == result.n_fits
    assert abs(result.elpd - models.true_total(problem)) < 4 * result.mcse < 1
    assert_allclose(
        result.pointwise["elpd"][[292, 297]], exact_scores(problem, [292, 297]), atol=0.2
    )


def test_an_outlier_that_no_fit_can_reach_is_warned_of():
    problem = with_outliers(110)
    cv = LeaveFutureOut(origins=[292], gap=2)
    with pytest.warns(LFOWarning, match="rest on a few draws"):
        cross_validate_lfo(models.estimator_for(problem), problem.X, problem.y, cv=cv)


def test_moment_matching_takes_the_evidence_from_the_next_fit_where_its_weights_give_out():
    problem = models.weekly()
    result = score(problem, method="forward", moment_match=True)
    assert result.n_fits > 3
    assert abs(result.elpd - models.true_total(problem)) < 4 * result.mcse < 0.6


@pytest.mark.filterwarnings("ignore:.*saves little")
@pytest.mark.slow
def test_forward_on_a_wide_panel_is_not_biased_by_its_joint_scores():
    problem = models.panel(n_stores=48, n_weeks=30)._replace(first=24)
    result = score(problem, method="forward")
    assert abs(result.elpd - models.true_total(problem)) < 4 * result.mcse < 2
