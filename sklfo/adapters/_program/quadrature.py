"""What a log density shows about itself as a function of one value."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

LogDensity = Callable[[np.ndarray], np.ndarray]  # of several values, on the first axis
_TOLERANCE, _MAX_ROUNDS, _N_SPLIT = 0.02, 30, 24
_POWERS = 10 ** np.arange(-12, 15.1, 0.5)


class Table(NamedTuple):
    values: np.ndarray
    masses: np.ndarray

    @property
    def is_whole(self) -> bool:
        return bool(abs(self.masses.sum() - 1) < _TOLERANCE)


def jumps(log_density: LogDensity, at: np.ndarray) -> np.ndarray:
    """Where the values are point masses: the density beside them does not lead up to theirs."""
    step = 1e-6 * (np.abs(at) + 1e-3 * np.abs(at).max())
    here, *beside = log_density(np.stack([at + k * step for k in (0, -1, -1.001, 1, 1.001)]))
    near, further = np.stack(beside[::2]), np.stack(beside[1::2])
    expected = 1e-3 + 1e-9 * np.abs(here) + 2000 * np.abs(further - near)
    sudden = np.isfinite(near) & (np.abs(near - here) > expected)
    return np.isfinite(here) & (sudden.any(axis=0) | ~np.isfinite(near).any(axis=0))


def is_tail(log_density: LogDensity, at: np.ndarray) -> np.ndarray:
    """Where it is the probability of lying beyond the value, which reaches 1 at one end."""
    ends = log_density(np.stack([np.full(at.shape, end) for end in (-1e100, 1e-100, 1e100)]))
    return np.asarray((np.abs(ends) < 1e-7).any(axis=0))


def tabulated(log_density: LogDensity, data: np.ndarray, whole: bool, low: float) -> Table:
    """The mass near each point of a grid above ``low``, refined wherever the density changes."""
    values, found = np.empty(0), np.empty(0)
    new = np.r_[-_POWERS, _POWERS, np.quantile(data, np.linspace(0, 1, 9)), -2, 0, 2]
    for _ in range(_MAX_ROUNDS):
        new = np.setdiff1d(np.round(new) if whole else new, values)
        if not len(new := new[new >= low]):
            break
        values, found = np.append(values, new), np.append(found, log_density(new))
        order = np.argsort(values)
        values, found = values[order], np.where(found < np.inf, found, -np.inf)[order]
        widths, heights = np.diff(values), np.exp(found - found.max())
        doubts = np.abs(np.diff(heights)) * (widths - whole)
        if not doubts.sum() > 2 * _TOLERANCE * heights @ np.gradient(values):
            break
        worst = np.argsort(doubts)[-_N_SPLIT:]
        new = (values[worst] + widths[worst] * np.linspace(0, 1, 6)[1:-1, None]).ravel()
    return Table(values, np.exp(found) * np.gradient(values) if len(values) > 1 else found)


def total_unless_one(
    log_densities: list[LogDensity], data: np.ndarray, whole: bool
) -> float | None:
    """None if one range of values gives each of them a total of 1.

    A hand-written density often leaves its lower bound unsaid.
    """
    totals = []
    for lattice in [True, False] if whole else [False]:
        for low in [-np.inf, 0] if data.min() >= 0 else [-np.inf]:
            tables = [tabulated(one, data, lattice, low) for one in log_densities]
            above = tables[0].masses[::-1].cumsum()[::-1]
            bound = tables[0].values[np.abs(above - 1).argmin()]
            cut = (Table(values, masses * (values >= bound)) for values, masses in tables)
            if all(t.is_whole for t in tables) or (
                bound <= data.min() and all(t.is_whole for t in cut)
            ):
                return None
            totals.append(max((t.masses.sum() for t in tables), key=lambda t: abs(t - 1)))
    return float(totals[0])


def distance(table: Table, drawn: np.ndarray) -> float:
    """The greatest gap between the two distribution functions."""
    shares = np.searchsorted(np.sort(drawn), table.values, "right") / len(drawn)
    return float(np.abs(shares - table.masses.cumsum()).max())
