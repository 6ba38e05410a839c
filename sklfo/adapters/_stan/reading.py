"""Finding out, before any long fit, how a program scores and forecasts the rows of a series."""

import re
from contextlib import suppress
from dataclasses import dataclass, replace

import joblib
import numpy as np

from sklfo.adapters._chains import Sampling
from sklfo.adapters._stan import checks, normalisation
from sklfo.adapters._stan.engine import DataError, Model
from sklfo.adapters._stan.program import Program
from sklfo.adapters._stan.terms import Scoring, log_lik
from sklfo.adapters._whole_series import Recent, Rows

_PILOT = Sampling(1, 40, 150, {"max_depth": 7})  # only for plausible points to try things at
_N_LENGTHS = 64
_READINGS = Recent()
_ADD_Y_REP = (
    "Add y_rep to generated quantities, drawn for each row given the observed rows before it, as "
    "in y_rep[t] = normal_rng(mu[t], sigma); or name such a variable with predictions=."
)


@dataclass(frozen=True)
class Reading:
    scoring: Scoring
    n_train: int  # the fewest rows that the program was checked on
    has_lags: bool  # whether a row's term depends on earlier values of y
    is_dependent: bool  # on those, or on where the series starts
    doubt: str | None
    forecast: str | None = None  # the variable that holds predictive draws
    n_ahead: int = 0  # how many of its last entries are for rows after the data
    forecast_obstacle: str | None = None


def read(program: Program, rows: Rows, n_train: int, predictions: str | None) -> Reading:
    """For fits on ``n_train`` rows or more. Each fit of a run asks, so the answer is kept."""
    data = [joblib.hash(program.data(part)) for part in (rows, rows[:-1])]
    if data[0] == data[1]:
        raise ValueError(
            "data(X, y) returns the same block for fewer rows. Build it from its arguments, which "
            "hold the rows of each fit."
        )
    n_train = min(n_train, len(rows) - 1)
    found = _READINGS.get(
        (program.source, *data, joblib.hash(rows.y), predictions),
        lambda: _read(program, rows, n_train, predictions),
        serves=lambda kept: kept.n_train <= n_train,
    )
    return replace(found, scoring=replace(found.scoring, program=program))


def _read(program: Program, rows: Rows, n_train: int, predictions: str | None) -> Reading:
    whole, before_last = program.on(rows), program.on(rows[:-1])
    if not whole.sizes:
        raise ValueError("The Stan program has no parameters, so there is nothing to fit.")
    lengths = np.unique(np.linspace(n_train, len(rows) - 1, _N_LENGTHS).astype(int)).tolist()
    for n_rows in lengths:
        checks.require_same_parameters(program.on(rows[:n_rows]), whole)
    try:
        points = whole.sample(_PILOT, seed=1).points[0]
    except RuntimeError as error:
        raise ValueError(f"Stan cannot sample the program on all rows: {error}") from None

    scoring = _scoring(program, whole, rows, points[::8])
    if scoring.n_unscored > n_train:
        raise ValueError(
            f"The program scores none of the first {scoring.n_unscored} rows, but a fit has only "
            f"{n_train}. Raise min_train_size or max_train_size to {scoring.n_unscored}."
            if scoring.n_unscored < len(rows)
            else "The program scores no row of y. Check its likelihood, and any switch such as "
            "prior_only."
        )
    doubt = None
    if scoring.has_log_lik:
        checks.require_sound_log_lik(scoring, rows, points[::8], lengths)
        doubt = normalisation.doubt_about_log_lik(scoring, rows, points, n_train)
    else:
        normalisation.require_kept_constants(scoring, rows, points, n_train)

    changed, span = _with_changed_span(rows)
    has_lags = _changes_later_terms(scoring, rows, changed, span.stop, points[:2])
    is_dependent = has_lags or _changes_later_terms(
        scoring, rows, rows[span.stop :], span.stop, points[:2]
    )
    reading = Reading(scoring, n_train, has_lags, is_dependent, doubt)
    return _with_forecast(reading, predictions, (whole, before_last), rows, points)


def _scoring(program: Program, whole: Model, rows: Rows, points: np.ndarray) -> Scoring:
    """First rows are unscored if the program cannot take so few, or leaves them unset or zero."""
    if has_log_lik := "log_lik" in whole.variables:
        unset = np.isnan(log_lik(whole, points, len(rows))).all(axis=0)
        if unset[(first := int(unset.argmin())) :].any():
            raise ValueError(
                "log_lik is NaN, or generated quantities fail, beyond the first rows. Set an entry "
                "for each row, and check the arguments of the functions in that block."
            )
    else:
        first = next(n for n in range(1, len(rows)) if _sizes(program, rows[:n]) == whole.sizes)
    terms = Scoring(program, has_log_lik, first).terms(rows, points)
    scored = (n for n in range(first, len(rows)) if terms.columns(n, n + 1).any())
    return Scoring(program, has_log_lik, next(scored, len(rows)))


def _sizes(program: Program, rows: Rows) -> dict[str, int] | None:
    with suppress(ValueError, IndexError), np.errstate(all="ignore"):
        return program.on(rows).sizes
    return None


def _with_changed_span(rows: Rows) -> tuple[Rows, slice]:
    """The rows with the least value of y, which is in any support, for some in the middle."""
    y, quarter = rows.y.copy(), len(rows) // 4
    middle = y[quarter : 2 * quarter + 1]
    start = quarter + int(middle.reshape(len(middle), -1).sum(axis=1).argmax())
    span = slice(start, start + max(quarter // 2, 1))
    y[span] = y.min(axis=0) if (y[start] > y.min(axis=0)).any() else y.max(axis=0)
    return replace(rows, y=y), span


def _changes_later_terms(
    scoring: Scoring, rows: Rows, other: Rows, start: int, points: np.ndarray
) -> bool:
    """Whether the rows from ``start`` on have other terms as the last rows of ``other``."""
    count = len(rows) - start
    with suppress(DataError):
        return not checks.is_same(
            *(
                scoring.terms(one, points).columns(len(one) - count, len(one))
                for one in (rows, other)
            )
        )
    return True


def _with_forecast(
    reading: Reading, named: str | None, models: tuple[Model, Model], rows: Rows, points: np.ndarray
) -> Reading:
    whole, before_last = models
    if named is not None and named not in whole.variables:
        raise ValueError(f"predictions={named!r} is none of {list(whole.variables)}.")
    stems = "|".join(["y", *map(re.escape, reading.scoring.program.holders_of_y(rows))])
    usual = re.compile(rf"(?i)({stems})_?(rep|pred|sim|tilde|ppc|new|hat|forecast)")
    names = [named] if named else list(filter(usual.fullmatch, whole.variables))
    faults = []
    for name in names:
        places = whole.variables[name]
        is_fixed = np.shape(before_last.variables.get(name, ())) == places.shape
        n_ahead = max(places.size // rows.y[0].size - (0 if is_fixed else len(rows)), 0)
        found = replace(reading, forecast=name, n_ahead=n_ahead)
        if n_ahead and not named:
            fault = "is not one draw for each row; name it if it ends with the rows after the data"
        elif checks.is_same(*(whole.values(points, places, seed) for seed in (1, 2))):
            fault = "is not random"
        elif not (fault := _fault_of_draws(found, whole, rows, points)):
            return found
        faults.append(f" {name} {fault}.")
    obstacle = f"The Stan program makes no draws to forecast with.{''.join(faults)} {_ADD_Y_REP}"
    return replace(reading, forecast_obstacle=obstacle)


def _fault_of_draws(reading: Reading, whole: Model, rows: Rows, points: np.ndarray) -> str:
    """With the same random numbers, a draw must react to the values of y that its density does."""
    places, (changed, span) = whole.variables[str(reading.forecast)], _with_changed_span(rows)
    if reading.n_ahead:
        places = places.reshape(-1, *rows.y.shape[1:])[-reading.n_ahead :]
        y, least, most = rows.y[1:], rows.y.min(axis=0), rows.y.max(axis=0)
        changed = replace(rows, y=np.r_[rows.y[:1], np.where(y > least, least, most)])
        start = stop = 0
    elif places.shape[1:] != rows.y.shape[1:]:
        return f"has shape {places.shape} for {len(rows)} rows"
    else:
        start, stop = (max(n - len(rows) + len(places), 0) for n in (span.start + 1, span.stop))
    one, other = (
        np.vstack([model.values(point[None], places, seed) for seed, point in enumerate(points)])
        for model in (whole, reading.scoring.program.on(changed))
    )
    if not checks.is_same(one[:, :start], other[:, :start]):
        return "depends on the value of y that it predicts, or on later ones"
    if reading.has_lags and checks.is_same(one[:, stop:], other[:, stop:]):
        return "does not follow the observed lags of y, as the model does"
    return ""
