"""Finding the terms of a model that observe y, and on what scale."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from sklfo._checks import listed
from sklfo.adapters._program.backend import Refusal, ShapeRefusal, Strand, Term

_MIN_ROWS_FOR_A_SCALE = 4


@dataclass(frozen=True)
class Match:
    """A strand that observes ``scale * y[:, columns] + shift``, from row ``first_row`` of y on.

    Without a shift it observes a residual, from which earlier rows or parameters are subtracted.
    A potential observes nothing, and is taken at its word.
    """

    strand: Strand
    first_row: int
    columns: tuple[int, ...]
    scale: np.ndarray
    shift: np.ndarray | None
    discrete: bool = False
    potential: bool = False

    @property
    def log_jacobian(self) -> float:
        return 0.0 if self.discrete else float(np.log(np.abs(self.scale)).sum())

    @property
    def exact(self) -> bool:
        return self.shift is not None and bool((self.scale == 1).all() and not self.shift.any())

    @property
    def name(self) -> str:
        return self.strand.names[0]


def observed_values(strand: Strand, terms: dict[str, Term]) -> np.ndarray | None:
    """Shape ``(length, n_columns)``; None for a potential, or if it has not one value per row."""
    values = {n: observed for n in strand.names if (observed := terms[n].observed) is not None}
    if len(values) < len(strand.names):
        return None
    if strand.axis is not None:
        shape = values[strand.names[0]].shape
        if shape[strand.axis : strand.axis + 1] != (strand.length,):
            return None
    return strand.gather(values).astype(float)


def find_match(
    strand: Strand, terms: dict[str, Term], y: np.ndarray, first_rows: Sequence[int]
) -> Match | None:
    """The first alignment at which the strand observes y itself, or else a rescaled y."""
    observed, y = observed_values(strand, terms), y.reshape(len(y), -1).astype(float)
    if observed is None:
        return None
    for relate in (_identity, _affine):
        for first in first_rows:
            ours, theirs = y[max(first, 0) : first + len(observed)], observed[max(-first, 0) :]
            for columns in _column_choices(observed.shape[1], y.shape[1]):
                found = relate(ours[:, columns], theirs[: len(ours)]) if len(ours) else None
                if found is not None:
                    return Match(strand, first, columns, *found, terms[strand.names[0]].discrete)
    return None


def potential_match(strand: Strand, first_row: int, y: np.ndarray) -> Match:
    columns = tuple(range(y[:1].size))
    return Match(strand, first_row, columns, np.ones(len(columns)), None, potential=True)


def choose(matches: list[Match], named: Sequence[str], n_columns: int) -> list[Match]:
    """Those that are scored: between them they observe each column of y once."""
    if named:
        return [match for match in matches if set(match.strand.names) & set(named)]
    for kind in ([m for m in matches if m.exact], [m for m in matches if m.shift is not None]):
        if {column for match in kind for column in match.columns} == set(range(n_columns)):
            matches = kind
            break
    covered = sorted(column for match in matches for column in match.columns)
    if len(covered) > len(set(covered)):
        raise Refusal(
            f"Several variables observe y: {listed([repr(m.name) for m in matches])}. Name the one "
            f"to score, as in target={matches[0].name!r}."
        )
    return matches if len(covered) == n_columns else []


def require_known(named: Sequence[str], terms: dict[str, Term]) -> None:
    for name in named:
        if name not in terms:
            raise Refusal(
                f"target={name!r} is neither an observed variable nor a potential of the model, "
                f"which has {listed([repr(known) for known in terms]) or 'none'}."
            )


def require_no_broadcast(name: str, terms: dict[str, Term]) -> None:
    density, observed = terms[name][:2]
    if observed is not None and density.size > observed.size > 1:
        raise ShapeRefusal(
            f"The log density of {name!r} has shape {density.shape} for observations of shape "
            f"{observed.shape}. It needs one term per row: check for broadcasting against a column "
            "of shape (n, 1)."
        )


def no_target(terms: dict[str, Term], named: Sequence[str], y: np.ndarray) -> Refusal:
    """Says why nothing was found to observe y."""
    considered = {name: term for name, term in terms.items() if not named or name in named}
    observed = {n: term.observed for n, term in considered.items() if term.observed is not None}
    for name, values in observed.items():
        require_no_broadcast(name, terms)
        if _is_monotone_in(values, y):
            return Refusal(
                f"{name!r} observes a transform of y that is more than a change of units. Let the "
                "model observe the y that it is given, and wrap the estimator in "
                "TransformedTargetRegressor, which transforms y and adds the Jacobian."
            )
    potentials = [name for name in considered if name not in observed]
    if potentials and not named:
        return Refusal(
            f"No observed variable of the model observes y. If the potential {potentials[0]!r} is "
            f"the log density of y, say so with target={potentials[0]!r}."
        )
    if not considered:
        return Refusal("The model has no observed variable. Pass y to its observed= or obs=.")
    shapes = [f"{name!r} of shape {t.log_density.shape}" for name, t in considered.items()]
    return Refusal(
        f"Nothing in the model observes y, of shape {y.shape}, row by row: it has "
        f"{listed(shapes)}. One variable must observe y, a rescaled y or its residuals, in the "
        "same order and lacking at most the first rows."
    )


def _column_choices(n_observed: int, n_columns: int) -> Iterator[tuple[int, ...]]:
    for first in range(n_columns - n_observed + 1):
        yield tuple(range(first, first + n_observed))


def _identity(y: np.ndarray, observed: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    same = np.allclose(observed, y, 1e-6, 0)
    return (np.ones(y.shape[1]), np.zeros(y.shape[1])) if same else None


def _affine(y: np.ndarray, observed: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    centred = y - y.mean(axis=0)
    if len(y) < _MIN_ROWS_FOR_A_SCALE or not (np.ptp(y, axis=0) * np.ptp(observed, axis=0)).all():
        return None
    scale = (centred * observed).sum(axis=0) / (centred**2).sum(axis=0)
    shift = observed.mean(axis=0) - scale * y.mean(axis=0)
    # Single precision must pass, but not a logarithm over a narrow range.
    slack = np.minimum(1e-6 * np.abs(observed).max(axis=0), 1e-5 * np.ptp(observed, axis=0))
    return (scale, shift) if (np.abs(scale * y + shift - observed) <= slack).all() else None


def _is_monotone_in(observed: np.ndarray, y: np.ndarray) -> bool:
    observed = observed.ravel().astype(float)
    if y.ndim > 1 or not _MIN_ROWS_FOR_A_SCALE <= len(observed) <= len(y):
        return False
    steps = np.diff(observed[np.argsort(y[-len(observed) :])])
    return bool(steps.any() and ((steps >= 0).all() or (steps <= 0).all()))
