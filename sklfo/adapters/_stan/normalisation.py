"""Trying out that a row's term is a density of y, by integrating it over that row's y.

This finds left-out constants, a missing Jacobian, and a prior that changes as rows are added.
"""

import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from sklfo.adapters._stan.checks import USE_CONSTANTS
from sklfo.adapters._stan.engine import DataError
from sklfo.adapters._stan.terms import Scoring
from sklfo.adapters._whole_series import Rows

_ADD_LOG_LIK = """add a block like this:
generated quantities {
  vector[N] log_lik;
  for (t in 1:N) log_lik[t] = normal_lpdf(y[t] | mu[t], sigma);  // your density of row t
}"""
_TILDE = re.compile(r"(\w+)(\[(?:[^][;]|\[[^][;]*\])*\])?\s*~\s*(\w+)\s*\(([^;]*?)\)\s*;")
_N_CANDIDATES = 8  # rows, of which the one nearest its mode is integrated over
_REACH = 8  # the grid's points are at the sinh of even steps up to this
_MAX_ERROR = 0.3


def require_kept_constants(scoring: Scoring, rows: Rows, points: np.ndarray, n_train: int) -> None:
    """For a program without ``log_lik``."""
    if rows.y.ndim > 1:
        raise ValueError(f"With several columns in y, the program needs log_lik. So {_ADD_LOG_LIK}")
    program, mass = scoring.program, None
    statements = _TILDE.findall(program.block("model"))
    if not {name for name, *_ in statements} & set(program.holders_of_y(rows)):
        mass = _wrong_mass(scoring, rows[: n_train + _N_CANDIDATES], points[-1])
        if mass is None and (mass := _wrong_mass(scoring, rows, points[0])) is None:
            return
    parameters = program.on(rows).sizes
    kinds = {name: "lpmf" for name, one in program.declarations.items() if one.is_integer}
    lines = "".join(
        f"  target += {law}_{kinds.get(name, 'lpdf')}({name}{index} | {given});\n"
        for name, index, law, given in statements
        if name not in parameters
    )
    raise ValueError(
        "The program has no log_lik, and its ~ leaves out constants that a score needs. Write in "
        f"its place:\n{lines}Or {_ADD_LOG_LIK}"
        if lines
        else "The program has no log_lik, and what a row adds to its log density is no density of "
        f"y: it integrates to {mass:.4g}, not 1. There are two usual causes.\n"
        "1. The model changes as rows are added: it centres or scales by the data, or a prior "
        f"depends on them, as one that is uniform over the rows does. {USE_CONSTANTS}\n"
        "2. Constants are dropped, as by ~ or _lupdf, or a transform of y lacks its Jacobian. "
        f"Write the whole density with target +=, or {_ADD_LOG_LIK}"
    )


def doubt_about_log_lik(
    scoring: Scoring, rows: Rows, points: np.ndarray, n_train: int
) -> str | None:
    early = rows[: n_train + _N_CANDIDATES]
    if rows.y.ndim > 1 or (mass := _wrong_mass(scoring, early, points[-1], slack=0.05)) is None:
        return None
    return (
        f"log_lik is not a density of y: it integrates to {mass:.3g} over a row's y, not to 1, so "
        "the scores cannot be compared with another model's. If the program transforms y, add the "
        "log Jacobian to log_lik, or transform y with TransformedTargetRegressor instead."
    )


def _wrong_mass(
    scoring: Scoring, rows: Rows, point: np.ndarray, slack: float = 0.002
) -> float | None:
    """The integral of a late row's term, if it differs from 1 by more than its error."""
    # A bound that y often takes may be a point mass, as when y is censored.
    atoms = [end for end in (rows.y.min(), rows.y.max()) if np.sum(rows.y == end) > 1]
    first = max(len(rows) - _N_CANDIDATES, scoring.n_unscored)
    late = scoring.terms(rows, point[None]).columns(first, len(rows))[0]
    peak = int(np.lexsort([late, ~np.isin(rows.y[first:], atoms)])[-1])
    rows, width = rows[: first + peak + 1], np.exp(-late[peak].clip(-200, 200)) / 4

    @np.vectorize
    def density(value: float) -> float:
        with suppress(DataError), np.errstate(all="ignore"):
            changed = replace(rows, y=np.append(rows.y[:-1], value))
            term = scoring.terms(changed, point[None]).columns(len(rows) - 1, len(rows))
            return float(np.nan_to_num(np.exp(term[0, 0]), posinf=1e300))
        return 0.0

    for step in (0.1, 0.01):  # the finer grid finds a distant mode
        sums = _integrals(density, rows.y, width, step, atoms)
        if any(abs(mass - 1) <= slack + min(error, _MAX_ERROR) for mass, error in sums):
            return None
        if sums[0][0] > 1:
            break
    return sums[0][0]


def _integrals(
    density: Callable[..., np.ndarray], y: np.ndarray, width: float, step: float, atoms: list[float]
) -> list[tuple[float, float]]:
    """With their errors: over the whole line and, if there are point masses, up to those."""
    grid = y[-1] + width * np.sinh(np.arange(-_REACH, _REACH + step, step))
    if np.array_equal(y, y.round()) and not density(y[-1] + [-0.5, 0.5]).any():
        grid = np.unique(np.append(grid, y[-1] + np.arange(-8, 9)).clip(-1e9, 1e9).round())
        heights = density(grid)
        return [(heights @ np.gradient(grid), np.abs(np.diff(heights)) @ (np.diff(grid) - 1))]
    masses = density(grid) * np.hypot(width, grid - y[-1]) * step
    parts = [(masses, 0.0)]
    if atoms:
        beyond = [grid <= atom if atom <= y.min() else grid >= atom for atom in atoms]
        parts.append((masses * ~np.any(beyond, axis=0), density(atoms).sum()))
    return [(m.sum() + more, 2 * abs(m[::2].sum() - m[1::2].sum())) for m, more in parts]
