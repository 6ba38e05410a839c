"""Finding the terms of a model that observe y, and on what scale."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import combinations, product

import numpy as np

from sklfo._checks import listed
from sklfo.adapters._program.backend import TEMPERING, Refusal, ShapeRefusal, Strand, Term
from sklfo.adapters._program.curves import (
    LINE,
    USUAL,
    Curve,
    exact_line,
    fitted_curves,
    is_monotone,
)

Terms = dict[str, Term]
_MAX_CURVED_PLACEMENTS = 32


@dataclass(frozen=True)
class Match:
    """A strand that observes ``scale * curve(y[:, columns]) + shift``, from ``first_row`` of y on.

    The shift of a residual depends on earlier rows or on parameters. A potential observes nothing.
    """

    strand: Strand
    first_row: int
    columns: tuple[int, ...]
    scale: np.ndarray | float = 1.0
    shift: np.ndarray | float = 0.0
    curve: Curve = LINE
    residual: bool = False
    potential: bool = False

    @property
    def exact(self) -> bool:
        same_units = np.all(self.scale == 1) and not np.any(self.shift)
        return bool(same_units and self.curve is LINE and not (self.residual or self.potential))

    @property
    def name(self) -> str:
        return self.strand.names[0]

    def to_observed(self, y: np.ndarray) -> np.ndarray:
        return self.scale * self.curve.forward(y) + self.shift

    def from_observed(self, values: np.ndarray) -> np.ndarray:
        assert self.curve.inverse is not None
        return self.curve.inverse((values - self.shift) / self.scale)

    def own(self, y: np.ndarray, beyond: float = np.nan) -> np.ndarray:
        """The value of y for each entry, of shape ``(length, n_columns)``."""
        rows = self.strand.row_numbers(self.first_row + self.strand.length)
        inside, values = (rows >= 0) & (rows < len(y)), y.reshape(len(y), -1)[:, list(self.columns)]
        return np.where(inside[:, None], values.take(rows, axis=0, mode="clip"), beyond)


def observed_values(strand: Strand, terms: Terms) -> np.ndarray | None:
    """Shape ``(length, n_columns)``; None for a potential, or if it has not one value per row."""
    values = {n: observed for n in strand.names if (observed := terms[n].observed) is not None}
    if len(values) < len(strand.names):
        return None
    if strand.axis is not None:
        shape = values[strand.names[0]].shape
        if shape[strand.axis : strand.axis + 1] != (strand.length,):
            return None
    return strand.gather(values).astype(float)


def live_entries(strand: Strand, terms: Terms, width: int) -> np.ndarray:
    """Shape ``(length, width)``: where no mask switches it off."""
    densities = {name: terms[name].log_density for name in strand.names}
    if (observed := observed_values(strand, terms)) is not None:
        live = ~np.isnan(observed)
    elif strand.axis is None or strand.length in densities[strand.names[0]].shape:
        live = strand.gather(densities) != 0
    else:  # one total for all rows
        live = np.ones((strand.length, width), dtype=bool)
    return live if live.shape[1] == width else live.any(axis=1, keepdims=True).repeat(width, 1)


@np.errstate(all="ignore")
def find_match(
    placements: Sequence[tuple[Strand, int]], at_points: Sequence[Terms], y: np.ndarray
) -> Match | None:
    """The first placement and first row at which a strand observes y, or else a curve of y."""
    observed, elsewhere = (observed_values(placements[0][0], terms) for terms in at_points)
    if observed is None or elsewhere is None:
        return None
    width = observed.shape[1]
    choices = [tuple(range(first, first + width)) for first in range(y[:1].size - width + 1)]
    tried = [Match(*placement, columns) for placement, columns in product(placements, choices)]
    found = next(filter(None, _matches(tried, observed, y)), None)
    moved = ~np.isclose(observed, elsewhere, 1e-9, 0, equal_nan=True)
    if found is None or not moved.any():
        return found
    if not moved[~np.isnan(found.own(y))].any():
        raise Refusal(
            f"{found.name!r} observes parameters in place of the missing values of y, which no fit "
            "on earlier rows could learn. Let it observe y as it is: rows with NaN are left out."
        )
    other = _on_curve(found, LINE, elsewhere, y) if found.curve is LINE else None
    steady = other is not None and np.allclose(other.scale, found.scale, 1e-6, 0)
    return replace(found, residual=True) if steady else None


def _matches(tried: list[Match], observed: np.ndarray, y: np.ndarray) -> Iterator[Match | None]:
    for match in tried:
        if all(len(x) and np.allclose(z, x, 1e-6, 0) for x, z in _pairs(match, observed, y)):
            yield match
    likely = tried[:_MAX_CURVED_PLACEMENTS]
    for curve in USUAL:
        yield from (_on_curve(m, curve, observed, y) for m in (tried if curve is LINE else likely))
    for match in likely:
        curves = fitted_curves(*_pairs(match, observed, y)[0])
        yield from (_on_curve(match, curve, observed, y) for curve in curves)


def _pairs(match: Match, observed: np.ndarray, y: np.ndarray) -> list[tuple[np.ndarray, ...]]:
    """For each column, y and what is observed, wherever both are known."""
    own = match.own(y)
    known = ~np.isnan(own + observed)
    return [(x[kept], z[kept]) for x, z, kept in zip(own.T, observed.T, known.T, strict=True)]


def _on_curve(match: Match, curve: Curve, observed: np.ndarray, y: np.ndarray) -> Match | None:
    lines = [exact_line(curve.forward(x), z) for x, z in _pairs(match, observed, y)]
    if None in lines:
        return None
    scale, shift = np.array(lines).T
    return replace(match, scale=scale, shift=shift, curve=curve)


def potential_match(strand: Strand, first_row: int, y: np.ndarray) -> Match:
    return Match(strand, first_row, tuple(range(y[:1].size)), potential=True)


def choose(matches: list[Match], named: Sequence[str], terms: Terms, width: int) -> list[Match]:
    """Those that are scored: between them they observe each value of y once."""
    if named:
        return [match for match in matches if set(match.strand.names) & set(named)]
    for kind in ([m for m in matches if m.exact], [m for m in matches if not m.residual], matches):
        if {column for match in kind for column in match.columns} == set(range(width)):
            break
    else:
        return []
    for pair in combinations(kind, 2):
        one, other = (live_entries(match.strand, terms, 1) for match in pair)
        apart = one.shape == other.shape and not (one & other).any()
        apart |= pair[0].strand.complements(pair[1].strand)
        if set(pair[0].columns) & set(pair[1].columns) and not apart:
            raise Refusal(
                f"Several variables observe y: {listed([repr(m.name) for m in kind])}. Name the "
                f"one to score, as in target={kind[0].name!r}."
            )
    return kind


def completed(
    matches: list[Match],
    strands: Sequence[Strand],
    named: Sequence[str],
    terms: Terms,
    y: np.ndarray,
) -> list[Match]:
    """With the other named terms, and those that take over where a mask switches these off."""
    first = matches[0]
    alike = [m for m in matches if m.strand.length == first.strand.length]
    covered = np.any([live_entries(m.strand, terms, len(first.columns)) for m in alike], axis=0)
    gaps = ~covered & ~np.isnan(first.own(y))

    def takes_over(strand: Strand) -> bool:
        if strand.complements(first.strand):
            return True
        same_rows = (strand.length, strand.places) == (first.strand.length, first.strand.places)
        if not (same_rows and gaps.any()) or strand.names[0].endswith(TEMPERING):
            return False
        live, flags = live_entries(strand, terms, gaps.shape[1]), observed_values(strand, terms)
        if flags is not None and flags.shape == gaps.shape:  # as in a hurdle, it says which holds
            here, there = set(flags[gaps]), set(flags[covered])
            if len(here) == len(there) == 1 and here != there:
                return True
        return bool(live[gaps].any() and not live[covered].any())

    taken, end = {match.name for match in matches}, first.first_row + first.strand.length
    return matches + [
        potential_match(strand, 0 if strand.places else end - strand.length, y)
        for strand in strands
        if strand.names[0] not in taken and (set(strand.names) & set(named) or takes_over(strand))
    ]


def require_known(named: Sequence[str], terms: Terms) -> None:
    for name in named:
        if name not in terms:
            raise Refusal(
                f"target={name!r} is neither an observed variable nor a potential of the model, "
                f"which has {listed([repr(known) for known in terms]) or 'none'}."
            )


def require_no_broadcast(name: str, terms: Terms) -> None:
    density, observed = terms[name][:2]
    if observed is not None and density.size > observed.size > 1:
        raise ShapeRefusal(
            f"The log density of {name!r} has shape {density.shape} for observations of shape "
            f"{observed.shape}. It needs one term per row: check for broadcasting against a column "
            "of shape (n, 1)."
        )


def no_target(terms: Terms, named: Sequence[str], y: np.ndarray) -> Refusal:
    """Says why nothing was found to observe y."""
    considered = {name: term for name, term in terms.items() if not named or name in named}
    observed = {n: term.observed for n, term in considered.items() if term.observed is not None}
    for name, values in observed.items():
        require_no_broadcast(name, terms)
        if y.ndim == 1 and values.size <= len(y) and is_monotone(y[-values.size :], values.ravel()):
            return Refusal(
                f"{name!r} observes a curve of y that is no power, logarithm, logit or arcsinh, or "
                "that changes with the parameters. For a fixed curve, pass a function of the data. "
                "Otherwise let the model observe y as it is."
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
        f"{listed(shapes)}. One variable must observe y, a curve of y or its residuals, in the "
        "same order and lacking at most the first rows."
    )
