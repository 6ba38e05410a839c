"""What every library's models must get right, against quadrature over their one parameter.

Each test runs under PyMC and NumPyro. A fit draws from the model's own density on a grid, so no
sampler is compiled.
"""

import re

import numpy as np
import pandas as pd
import pytest
from harness import FIRST, Gaussian, N, T, Y, assert_scores, by_quadrature, score
from libraries import GRID, PRIOR, InNumPyro, InPyMC
from numpy.testing import assert_allclose
from oracles import noise
from scipy import stats
from sklearn.model_selection import cross_val_score

from sklfo import LeaveFutureOut, LFOSearchCV, LFOWarning, cross_validate_lfo

pytestmark = pytest.mark.filterwarnings("ignore:.*(link to a BLAS|Out-of-support)")
M = GRID[:, None]  # the parameter's values, to broadcast against the rows
CONSTANT = -0.5 * np.log(2 * np.pi)  # of a standard normal's log density
IS_MISSING = np.isin(np.arange(N), [0, 9, 30, 31, N - 1])
WITH_GAPS, POSITIVE = np.where(IS_MISSING, np.nan, Y), np.exp(Y / 2)
KERNEL = np.eye(N) + np.exp(-((T[:, None] - T) ** 2) / 0.02)


@pytest.fixture(params=[InNumPyro, InPyMC])
def library(request, monkeypatch):
    library = request.param()
    library.sample_on_the_grid(monkeypatch)
    return library


def assert_rows(result, rows, first=FIRST):
    """The scores are exact, given each row's log likelihood on the grid (NaN if it is missing)."""
    exact = by_quadrature(np.nan_to_num(rows, neginf=-np.inf), PRIOR, first=first)
    assert abs(result.elpd - exact.sum()) < 4 * result.mcse
    assert np.abs(result.pointwise["elpd"].fillna(0) - exact).max() < 4 * result.mcse


def assert_medians(result, exact, spread):
    """The forecasts' medians are within five standard errors of the exact ones.

    For n normal draws, the median's standard error is sqrt(pi / 2) * spread / sqrt(n).
    """
    errors = (result.forecasts["q0.5"] - exact) / spread
    assert np.abs(errors).max() < 5 * 1.26 / np.sqrt(result.pointwise["ess"].min())


def refusal(library, model, *data, y=Y, target=None, **options):
    """The message with which the model is refused. With ``data``, it is built on them."""
    with pytest.raises(ValueError) as caught:
        score(library.estimator(model, *data, target=target), T, y, **options)
    return str(caught.value)


# Each row's term is a normalised density or probability of y.


@pytest.mark.parametrize("built", [False, True])
def test_censored_rows_score_their_tail_and_take_no_jacobian(library, built):
    def model(y):
        library.censored(library.m(), y / 1000, 1.2)

    y = np.minimum(Y, 1.2)
    rows = np.where(y < 1.2, stats.norm.logpdf(y, M) - np.log(1000), stats.norm.logsf(1.2, M))
    estimator = library.estimator(model, *[1000 * y] * built)
    assert_rows(score(estimator, T, 1000 * y), rows)


def test_censored_rows_may_be_taken_out_into_a_term_of_their_own(library):
    def model(y):
        library.normal("y", m := library.m(), y[y < 1.2])
        library.potential("beyond", np.ones(np.sum(y >= 1.2)) * -library.math.exp(-m))

    y = np.minimum(Y, 1.2)
    rows = np.where(y < 1.2, stats.norm.logpdf(y, M), -np.exp(-M))
    for target in (None, "beyond"):
        assert_rows(score(library.estimator(model, y, target=target), T, y), rows)
    assert "target=['beyond', 'y']" in refusal(library, model, y=y, target="beyond")


def test_a_scale_weights_the_posterior_but_not_the_score(library):
    estimator = library.estimator(lambda y: library.tempered(library.m(), y, 0.25), Y)
    precision = 1 + np.arange(FIRST, N) / 4
    mean = Y.cumsum()[FIRST - 1 : -1] / 4 / precision
    assert_scores(score(estimator), stats.norm.logpdf(Y[FIRST:], mean, np.sqrt(1 + 1 / precision)))


def test_a_density_without_its_constants_is_refused(library):
    def handwritten(y):
        library.handwritten(lambda value, m: -((value - m) ** 2) / 2, library.m(), y)

    def potential(y):
        library.potential("like", -((y - library.m()) ** 2) / 2)

    def discounted(y):
        weights = 0.98 ** np.arange(len(y))[::-1]
        library.potential("like", weights * (CONSTANT - (y - library.m()) ** 2 / 2))

    assert "no weights" in refusal(library, discounted, target="like")
    assert "'y' is not a normalised density" in refusal(library, handwritten, Y)
    assert "adds up to 2.5" in refusal(library, potential, target="like")


def test_a_handwritten_density_may_leave_its_support_unsaid(library):
    def model(y):
        library.handwritten(lambda value, m: m - library.math.exp(m) * value, library.m(), y)

    result = score(library.estimator(model), T, POSITIVE)
    assert_rows(result, stats.expon.logpdf(POSITIVE, scale=np.exp(-M)))
    assert not any("unchecked" in note for note in result.notes)


def test_draws_must_follow_the_density(library):
    def model(y, spread):
        library.handwritten(lambda v, m: CONSTANT - (v - m) ** 2 / 2, library.m(), y, spread)

    assert "draws do not follow" in refusal(library, model, Y, 2.0, metrics="crps")
    informed = library.estimator(model, Y, 1.0).for_series(T, Y, training=slice(0, FIRST))
    assert informed.predictive_obstacle is None


def test_a_row_that_is_only_conditioned_on_cannot_be_scored(library):
    def model(y):
        library.normal("y", library.m() * y[:-26], y[26:])

    assert "2 of the rows to score, from row 24" in refusal(library, model, Y)


def test_terms_that_do_not_add_up_to_the_librarys_own_are_refused(library, monkeypatch):
    if isinstance(library, InPyMC):
        rules = "sklfo.adapters._pymc.interpreter.elementwise._FUNCTIONS"
        monkeypatch.setattr(rules, {"Mul": lambda *factors: factors[0]})
    else:
        misread = "sklfo.adapters._numpyro.sites.entry_log_density"
        monkeypatch.setattr(misread, lambda fn, value: 2 * fn.log_prob(value))
    message = refusal(library, lambda y: library.normal("y", library.m(), y), Y)
    assert "cannot read the density of 'm'" in message


# Curves of y.


CURVES = {
    "log": (np.log, lambda y: 1 / y, np.exp),
    "log1p": (
        lambda y: 3 * np.log1p(y) - 2,
        lambda y: 3 / (1 + y),
        lambda z: np.expm1((z + 2) / 3),
    ),
    "cube root": (
        lambda y: 3 * np.cbrt(y) - 3,
        lambda y: y ** (-2 / 3),
        lambda z: (z / 3 + 1) ** 3,
    ),
}


@pytest.mark.parametrize(("curve", "built"), [("log", False), ("log1p", True), ("cube root", True)])
def test_a_curve_of_y_is_scored_and_forecast_on_the_scale_of_y(library, curve, built):
    forward, slope, inverse = CURVES[curve]
    estimator = library.estimator(
        lambda y: library.normal("y", library.m(), forward(y)), *[POSITIVE] * built
    )
    result, z = score(estimator, T, POSITIVE, metrics="crps"), forward(POSITIVE)
    assert_rows(result, stats.norm.logpdf(z, M) + np.log(slope(POSITIVE)))
    medians = inverse(z.cumsum()[FIRST - 1 : -1] / np.arange(FIRST + 1, N + 1))
    assert_medians(result, medians, 1 / slope(medians))


def test_log_returns_are_scored_on_the_scale_of_prices(library):
    estimator = library.estimator(lambda y: library.normal("y", library.m(), np.diff(np.log(y))))
    rows = stats.norm.logpdf(np.diff(Y / 2, prepend=np.nan), M) - Y / 2
    assert_rows(score(estimator, T, POSITIVE), rows)


def test_lags_of_a_logarithm_are_simulated(library):
    def model(y):
        z = np.log(y) if isinstance(y, np.ndarray) else library.math.log(y)
        library.normal("y", 0.8 * z[:-1] + 1e-6 * library.m(), z[1:], 0.1)

    result = score(library.estimator(model), T, POSITIVE, horizon=2, metrics="crps")
    table = result.forecasts
    medians = POSITIVE[table["origin"] - 1] ** (0.8 ** table["lead"].to_numpy())
    assert_medians(result, medians, 0.13 * medians)


def test_curves_that_are_unusual_or_give_no_density(library):
    def observing(curve):
        return lambda y: library.normal("y", library.m(), curve(y))

    zeros = np.maximum(Y, 0)
    assert "vertical at y = 0" in refusal(library, observing(np.sqrt), zeros, y=zeros)
    wavy = observing(lambda y: y + np.sin(y) / 2)
    assert "pass a function" in refusal(library, wavy, Y)
    assert "TransformedTargetRegressor" in refusal(library, wavy, metrics="crps")
    rows = stats.norm.logpdf(Y + np.sin(Y) / 2, M) + np.log1p(np.cos(Y) / 2)
    assert_rows(score(library.estimator(wavy)), rows)


def test_further_arguments_can_be_given_and_searched_over(library):
    def model(y, spread, shift=0.0):
        library.normal("y", library.m() + shift, y, spread)

    estimator = library.estimator(model, model_kwargs={"shift": 1.0})
    search = LFOSearchCV(estimator, {"model__spread": [1, 2]}, cv=LeaveFutureOut(FIRST))
    for spread, result in zip([1, 2], search.fit(T[:, None], Y).results_, strict=True):
        assert_rows(result, stats.norm.logpdf(Y, M + 1, spread))
    with pytest.raises(TypeError, match="model_kwargs do not suit.*'spred'"):
        score(estimator.set_params(model__spred=1))


# Missing values.


@pytest.mark.parametrize("form", ["function", "built", "built without those rows"])
def test_missing_values_keep_their_rows(library, form):
    def model(x, y):
        kept = ~np.isnan(y) if "without" in form else slice(None)
        library.normal("y", library.m() * (x + np.arange(len(y)) % 2)[kept], y[kept])

    x = np.where(IS_MISSING & (T < 0.9) & (form == "function"), np.nan, T)
    estimator = library.estimator(model, *[x, WITH_GAPS] * (form != "function"))
    rows = stats.norm.logpdf(WITH_GAPS, M * (T + np.arange(N) % 2))
    result = score(estimator, x, WITH_GAPS, metrics="crps")
    assert_rows(result, rows)
    if form == "built":
        cv = LeaveFutureOut(FIRST, block_size=None)
        (found,) = cross_val_score(
            estimator, T[:, None], WITH_GAPS, cv=cv, scoring=cv.make_scorer()
        )
        assert abs(found - result.elpd) < 6 * result.mcse


@pytest.mark.parametrize("method", ["backward", "combined"])
def test_missing_values_keep_their_rows_going_backwards(library, method):
    estimator = library.estimator(lambda y: library.normal("y", library.m() * T, y), WITH_GAPS)
    rows = np.nan_to_num(stats.norm.logpdf(WITH_GAPS, M * T))
    result = score(estimator, T, WITH_GAPS, method=method)
    assert abs(result.elpd - by_quadrature(rows, PRIOR).sum()) < 4 * result.mcse


def test_other_data_still_count_where_y_is_missing(library):
    def model(x, y):
        library.normal("x", m := library.m(), x, 0.5)
        library.normal("y", m, y)

    x = np.where(IS_MISSING, 4.0, 0.5 * noise(N, 1))
    own, side = np.nan_to_num(stats.norm.logpdf(WITH_GAPS, M)), stats.norm.logpdf(x, M, 0.5)
    # Each row's x counts only once that row is past.
    weights = np.exp(PRIOR[:, None] + (own + side).cumsum(axis=1))[:, FIRST - 1 : -1]
    exact = np.log((weights * np.exp(own[:, FIRST:])).sum(axis=0) / weights.sum(axis=0))
    result = score(library.estimator(model), x, WITH_GAPS)
    assert abs(result.elpd - exact.sum()) < 4 * result.mcse


def test_a_function_may_ask_which_values_are_missing(library):
    def model(y):
        library.normal("y", library.m() * np.append(True, np.isnan(y[:-1])), y)

    rows = stats.norm.logpdf(WITH_GAPS, M * np.append(True, IS_MISSING[:-1]))
    assert_rows(score(library.estimator(model), T, WITH_GAPS), rows)


def test_one_of_two_targets_may_be_missing(library):
    y = np.c_[WITH_GAPS, noise(N)]
    result = score(library.estimator(lambda y: library.normal("y", library.m(), y)), T, y)
    assert_rows(result, np.nansum(stats.norm.logpdf(y, M[..., None]), axis=2))


def test_a_joint_normal_integrates_missing_values_out(library):
    def model(y):
        library.joint_normal(library.m(), KERNEL[: len(y), : len(y)], y)

    kept = np.flatnonzero(~IS_MISSING)
    exact = Gaussian(np.ones(len(kept)), Y[kept], KERNEL[np.ix_(kept, kept)])
    result = score(library.estimator(model), T, WITH_GAPS)
    assert abs(result.elpd - exact.scores(first=(kept < FIRST).sum()).sum()) < 4 * result.mcse


def test_a_missing_lag_is_refused_and_the_mend_works(library):
    def lagged(y):
        library.normal("y", library.m() * y[:-1], y[1:])

    def walk(y):
        library.walk(library.math.exp(library.m()), y)

    def mended(y):
        library.normal("y", library.m() * pd.Series(y).ffill().shift().fillna(0).to_numpy(), y)

    for arguments in [(lagged,), (lagged, WITH_GAPS), (walk, WITH_GAPS)]:
        assert "needs a value of y that is missing" in refusal(library, *arguments, y=WITH_GAPS)
    lags = pd.Series(WITH_GAPS).ffill().shift().fillna(0).to_numpy()
    assert_rows(
        score(library.estimator(mended), T, WITH_GAPS), stats.norm.logpdf(WITH_GAPS, M * lags)
    )


# Panels.


TABLE = pd.DataFrame({"day": np.tile(np.arange(16), 3), "store": np.arange(3).repeat(16), "y": Y})


def panel(estimator, table, **options):
    X, y, cv = table[["day", "store"]], table["y"], LeaveFutureOut(8)
    return cross_validate_lfo(estimator, X, y, groups=table["day"], cv=cv, **options)


def by_day(rows, table):
    """Add the rows' log likelihoods up over the stores of each day."""
    return np.column_stack([np.nansum(rows[:, table["day"] == d], axis=1) for d in range(16)])


@pytest.mark.parametrize("built", [False, True])
def test_a_panel_in_any_order_is_one_pooled_model(library, built):
    def model(store, y):
        library.normal("y", library.m() * (1 + store), y)

    table = TABLE.assign(y=np.where(np.arange(N) == 28, np.nan, Y)).sample(frac=1, random_state=0)
    store, y = table["store"].to_numpy(), table["y"].to_numpy()
    result = panel(library.estimator(model, *[store, y] * built), table, metrics="crps")
    assert_rows(result, by_day(stats.norm.logpdf(y, M * (1 + store)), table), first=8)
    for origin, own in result.forecasts.groupby("origin"):
        past, now = (table["day"] < origin) & ~np.isnan(y), (table["day"] == origin) & ~np.isnan(y)
        mean = (1 + store[past]) @ y[past] / (1 + np.sum((1 + store[past]) ** 2))
        error = 6 / np.sqrt(result.pointwise["ess"].min())
        assert np.abs(own.dropna()["mean"] - mean * (1 + store[now])).max() < error


@pytest.mark.parametrize("first_row", [0, 2])
@pytest.mark.parametrize("is_transposed", [False, True])
def test_a_built_model_may_have_more_series_than_rows(library, first_row, is_transposed):
    wide = 30 * np.random.default_rng(0).normal(size=(N, 3 * N))

    def model(y):
        library.normal("y", library.m(), y[first_row:].T if is_transposed else y[first_row:], 30)

    rows = stats.norm.logpdf(wide, M[:, :, None], 30).sum(axis=2) * (np.arange(N) >= first_row)
    assert_rows(score(library.estimator(model, wide), T, wide), rows)


def test_lags_by_store_are_forecast_one_step_ahead(library):
    def model(store, y):
        library.normal("y", library.m() * pd.Series(y).groupby(store).shift(fill_value=0).values, y)

    lags = TABLE.groupby("store")["y"].shift(fill_value=0).to_numpy()
    result = panel(library.estimator(model), TABLE, metrics="crps")
    assert_rows(result, by_day(stats.norm.logpdf(Y, M * lags), TABLE), first=8)


def test_what_a_panel_would_get_wrong_is_refused(library):
    def by_position(y):
        library.normal("y", library.m() * TABLE["store"].to_numpy()[: len(y)], y)

    def lagged(y):
        library.normal("y", library.m() * np.append(0, y[:-1]), y)

    with pytest.raises(ValueError, match="counts on its order"):
        panel(library.estimator(by_position), TABLE)
    with pytest.raises(ValueError, match="not in order of time"):
        panel(library.estimator(lambda y: library.joint_normal(library.m(), KERNEL, y), Y), TABLE)
    with pytest.raises(ValueError, match="lags of y among its constants"):
        panel(library.estimator(lagged, Y), TABLE.assign(day=np.arange(N) // 3), metrics="crps")


# A check that an error cuts short is told in the notes.


def informed(estimator, y=Y, n_known=FIRST):
    return estimator.for_series(T[: len(y)], y, training=slice(0, n_known))


def choosy(library, accepts, observe=lambda y: y):
    """An estimator whose model function raises unless it ``accepts`` its y."""

    def model(y):
        if not accepts(np.asarray(y)):
            raise KeyError("not my data")
        library.normal("y", library.m(), observe(y))

    return library.estimator(model)


def assert_one_note(notes, text):
    (note,) = notes
    assert re.search(text, note) and note.endswith("The cause was KeyError: 'not my data'.")


def test_a_skipped_check_for_looking_ahead_is_noted_in_every_run(library):
    estimator = choosy(library, lambda y: len(y) < N or np.ptp(y[FIRST:]) > 0)
    ready = informed(estimator)
    result = score(ready)  # by the reading that is cached already
    assert_rows(result, stats.norm.logpdf(Y, M))
    for notes in (ready.notes_, result.notes):
        assert_one_note(notes, "Whether the model looks ahead was not checked")


def test_a_scorer_warns_of_a_skipped_check_for_looking_ahead(library):
    estimator = choosy(library, lambda y: len(y) < N or np.ptp(y[FIRST:]) > 0)
    cv = LeaveFutureOut(FIRST, block_size=None)
    with pytest.warns(LFOWarning, match="looks ahead was not checked.*KeyError"):
        cross_val_score(estimator, T[:, None], Y, cv=cv, scoring=cv.make_scorer())


def all_later(y, value):
    return len(y) == N and (y[FIRST:] == value).all()


SKIPPED = {
    "low later y": (lambda y: not all_later(y, Y[:FIRST].min()), FIRST, "only in part.* low"),
    "early y": (lambda y: y[0] == Y[0], FIRST, "taken to depend on earlier ones"),
    "fewer rows": (lambda y: len(y) == N, FIRST, "could not be run on fewer rows"),
    "one more row": (lambda y: len(y) <= N, N, "looks ahead was not checked.* one more row"),
}


@pytest.mark.parametrize("case", SKIPPED)
def test_a_probe_that_fails_is_noted(library, case):
    accepts, n_known, text = SKIPPED[case]
    assert_one_note(informed(choosy(library, accepts), n_known=n_known).notes_, text)


def test_a_failed_probe_that_costs_no_check_is_not_noted(library):
    in_range = choosy(library, lambda y: y.max() <= Y.max())  # the second high value passes
    in_order = choosy(library, lambda y: y[1] != Y[-2])  # it is seen to depend on the order
    without_nan = choosy(library, lambda y: not np.isnan(y).any())
    assert not informed(in_range).notes_
    assert not informed(in_order).notes_ and informed(in_order).serially_dependent
    assert not informed(without_nan, WITH_GAPS).notes_


def test_a_check_that_runs_on_first_use_is_noted_too(library):
    def model(y):
        if len(y) == N and y[-4] != y[-3] == y[-2] == y[-1]:  # only the last day is altered
            raise KeyError("not my data")
        library.normal("y", library.m() * y[:-3], y[3:])

    steps = np.arange(N) // 3
    ready = library.estimator(model).for_series(T, Y, training=slice(0, FIRST), steps=steps)
    assert not ready.notes_
    assert ready.predictive_obstacle is None
    assert_one_note(ready.notes_, "Whether the model looks ahead was not checked")


def test_an_unchecked_potential_is_noted_with_the_error_if_there_was_one(library):
    def model(y):
        if not isinstance(y, np.ndarray):
            raise KeyError("not my data")
        library.potential("like", CONSTANT - (y - library.m()) ** 2 / 2)

    unchecked = "'like' was taken to be a density of y with all its constants, unchecked."
    assert_one_note(informed(library.estimator(model, target="like")).notes_, unchecked)
    assert informed(library.estimator(model, Y, target="like")).notes_[1:] == [unchecked]


@pytest.mark.parametrize("failing", [1, 3])
def test_a_length_that_fails_is_noted_unless_it_is_too_short(library, failing):
    def model(y):
        if y.shape == (failing,):
            raise KeyError("not my data")
        density = library.math.exp(CONSTANT - (y - library.m()) ** 2 / 2)
        library.potential("like", library.math.log(library.math.prod(density) + 1e-300))

    reading = informed(library.estimator(model, target="like"), Y[:6], 4)._aligned
    before = reading.notes
    found = reading.densities({"m": np.zeros(1)}, 1).target[0]
    assert_allclose(found.cumsum()[3:], stats.norm.logpdf(Y[:6]).cumsum()[3:])
    assert not any("The cause" in note for note in before)
    if failing == 1:
        assert reading.notes == before
    else:
        assert_one_note(reading.notes[len(before) :], "could not be run at every length")


def test_a_refusal_shows_the_error_that_led_to_it(library):
    def is_real(y):
        return np.array_equal(y, Y[: len(y)])

    with pytest.raises(ValueError, match="Nothing in the model observes y") as caught:
        informed(choosy(library, is_real, np.diff))
    assert isinstance(caught.value.__cause__, KeyError)
    assert_one_note(caught.value.__notes__, "looks ahead was not checked")
