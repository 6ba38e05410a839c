"""Finding the terms of a model that observe y, and on what scale.

Names prove nothing, so each term's observed values are compared with y itself. A term may start at
a later row, hold some of y's columns, or observe a curve of y or a residual.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import combinations, compress, islice, product

import numpy as np

from sklfo._checks import listed
from sklfo.adapters._program.aligning.curves import (
    IDENTITY,
    USUAL_CURVES,
    Curve,
    exact_line,
    fitted_curves,
    is_monotone,
    may_be_lines,
)
from sklfo.adapters._program.backend.interface import (
    WEIGHT_SUFFIX,
    Refusal,
    RowVariable,
    ShapeRefusal,
    Term,
)

TermsByName = dict[str, Term]
# A built model has about as many placements as rows, and fitting curves to each would be slow. So
# only the likeliest are tried with anything but a straight line.
_MAX_CURVED_PLACEMENTS = 32


@dataclass(frozen=True)
class Match:
    """A term that observes ``scale * curve(y[:, columns]) + shift``, from ``first_row`` on."""

    variable: RowVariable
    first_row: int  # the row of y at its first position; negative if it starts before y does
    columns: tuple[int, ...]  # of y
    scale: np.ndarray | float = 1.0
    shift: np.ndarray | float = 0.0
    curve: Curve = IDENTITY
    residual: bool = False  # whether the shift depends on parameters or on earlier rows
    potential: bool = False  # whether it is scored as a bare log density, which observes nothing

    @property
    def exact(self) -> bool:
        """Whether the term observes y itself."""
        same_units = np.all(self.scale == 1) and not np.any(self.shift)
        return bool(same_units and self.curve is IDENTITY and not (self.residual or self.potential))

    @property
    def name(self) -> str:
        return self.variable.names[0]

    def to_observed(self, y: np.ndarray) -> np.ndarray:
        """Take values of y to the scale on which the term observes them."""
        return self.scale * self.curve.forward(y) + self.shift

    def from_observed(self, values: np.ndarray) -> np.ndarray:
        """The inverse of :meth:`to_observed`."""
        assert self.curve.inverse is not None
        return self.curve.inverse((values - self.shift) / self.scale)

    def values_of_y(self, y: np.ndarray, beyond: float = np.nan) -> np.ndarray:
        """The value of y that belongs to each entry, of shape ``(length, n_columns)``.

        Entries that lie outside the rows of y get ``beyond``.
        """
        rows = self.variable.row_numbers(self.first_row + self.variable.length)
        inside, values = (rows >= 0) & (rows < len(y)), y.reshape(len(y), -1)[:, list(self.columns)]
        return np.where(inside[:, None], values.take(rows, axis=0, mode="clip"), beyond)


def observed_values(variable: RowVariable, terms: TermsByName) -> np.ndarray | None:
    """What the variable observes, of shape ``(length, n_columns)``.

    None for a potential, or if the observed values do not run along the rows as the density does.
    """
    values = {n: observed for n in variable.names if (observed := terms[n].observed) is not None}
    if len(values) < len(variable.names):
        return None
    if variable.axis is not None:
        shape = values[variable.names[0]].shape
        if shape[variable.axis : variable.axis + 1] != (variable.length,):
            return None
    return variable.gather(values).astype(float)


def unmasked_entries(variable: RowVariable, terms: TermsByName, width: int) -> np.ndarray:
    """Flags of shape ``(length, width)`` on the entries that no mask in the model switches off.

    A masked entry observes NaN in ``EvaluatedModel.terms``. In a potential, its log density is 0.
    """
    densities = {name: terms[name].log_density for name in variable.names}
    if (observed := observed_values(variable, terms)) is not None:
        unmasked = ~np.isnan(observed)
    elif variable.axis is None or variable.length in densities[variable.names[0]].shape:
        unmasked = variable.gather(densities) != 0
    else:  # one total for all rows
        unmasked = np.ones((variable.length, width), dtype=bool)
    return (
        unmasked
        if unmasked.shape[1] == width
        else unmasked.any(axis=1, keepdims=True).repeat(width, 1)
    )


@np.errstate(all="ignore")
def find_match(
    placements: Sequence[tuple[RowVariable, int]], at_points: Sequence[TermsByName], y: np.ndarray
) -> Match | None:
    """How one variable observes y; None if it does not.

    Each of ``placements`` is a guess at the variable's rows, with its ``Match.first_row``, and the
    likeliest comes first. ``at_points`` are the model's terms at two points, which shows whether
    the observed values depend on the parameters.
    """
    observed, at_second_point = (observed_values(placements[0][0], terms) for terms in at_points)
    if observed is None or at_second_point is None:
        return None
    found = next(filter(None, _matches(placements, observed, y)), None)
    varies = ~np.isclose(observed, at_second_point, 1e-9, 0, equal_nan=True)
    if found is None or not varies.any():
        return found
    if not varies[~np.isnan(found.values_of_y(y))].any():
        raise Refusal(
            f"{found.name!r} observes parameters in place of the missing values of y, which no fit "
            "on earlier rows could learn. Let it observe y as it is: rows with NaN are left out."
        )
    # What is observed varies with the parameters. If only the shift does, it is a residual.
    other = _on_curve(found, IDENTITY, at_second_point, y) if found.curve is IDENTITY else None
    same_scale = other is not None and np.allclose(other.scale, found.scale, 1e-6, 0)
    return replace(found, residual=True) if same_scale else None


def _matches(
    placements: Sequence[tuple[RowVariable, int]], observed: np.ndarray, y: np.ndarray
) -> Iterator[Match | None]:
    """Try each placement and run of columns on y itself, on the usual curves, and on fitted ones.

    A try that fails may yield None.
    """
    width, straight = observed.shape[1], list[Match]()
    choices = [tuple(range(first, first + width)) for first in range(y[:1].size - width + 1)]
    for placement in placements:
        own = Match(*placement, tuple(range(len(choices)))).values_of_y(y)
        for columns in compress(choices, may_be_lines(own, observed[:, :1])):
            straight.append(match := Match(*placement, columns))
            if all(len(x) and np.allclose(z, x, 1e-6, 0) for x, z in _pairs(match, observed, y)):
                yield match
    first_tries = islice(product(placements, choices), _MAX_CURVED_PLACEMENTS)
    likely = [Match(*placement, columns) for placement, columns in first_tries]
    for curve in USUAL_CURVES:
        yield from (
            _on_curve(m, curve, observed, y) for m in (straight if curve is IDENTITY else likely)
        )
    for match in likely:
        curves = fitted_curves(*_pairs(match, observed, y)[0])
        yield from (_on_curve(match, curve, observed, y) for curve in curves)


def _pairs(match: Match, observed: np.ndarray, y: np.ndarray) -> list[tuple[np.ndarray, ...]]:
    """For each column, the values of y and the observed values, wherever both are known."""
    own = match.values_of_y(y)
    known = ~np.isnan(own + observed)
    return [(x[kept], z[kept]) for x, z, kept in zip(own.T, observed.T, known.T, strict=True)]


def _on_curve(match: Match, curve: Curve, observed: np.ndarray, y: np.ndarray) -> Match | None:
    """The match with this curve, and a scale and shift for each column; None if none fit."""
    lines = []
    for x, z in _pairs(match, observed, y):
        if (line := exact_line(curve.forward(x), z)) is None:
            return None
        lines.append(line)
    scale, shift = np.array(lines).T
    return replace(match, scale=scale, shift=shift, curve=curve)


def potential_match(variable: RowVariable, first_row: int, y: np.ndarray) -> Match:
    """A match that takes the variable's log density for that of all columns of y."""
    return Match(variable, first_row, tuple(range(y[:1].size)), potential=True)


def choose(
    matches: list[Match], named: Sequence[str], terms: TermsByName, width: int
) -> list[Match]:
    """The matches to score, which between them observe each value of y once. Empty if none do.

    ``named`` is the user's ``target``, which decides if it is given. Otherwise terms that observe y
    itself are preferred to curves, and curves to residuals. ``width`` counts the columns of y.
    """
    if named:
        return [match for match in matches if set(match.variable.names) & set(named)]
    for chosen in (
        [m for m in matches if m.exact],
        [m for m in matches if not m.residual],
        matches,
    ):
        if {column for match in chosen for column in match.columns} == set(range(width)):
            break
    else:
        return []
    for pair in combinations(chosen, 2):
        one, other = (unmasked_entries(match.variable, terms, 1) for match in pair)
        disjoint = one.shape == other.shape and not (one & other).any()
        disjoint |= pair[0].variable.complements(pair[1].variable)
        if set(pair[0].columns) & set(pair[1].columns) and not disjoint:
            raise Refusal(
                f"Several variables observe y: {listed([repr(m.name) for m in chosen])}. Name the "
                f"one to score, as in target={chosen[0].name!r}."
            )
    return chosen


def with_remaining_terms(
    matches: list[Match],
    variables: Sequence[RowVariable],
    named: Sequence[str],
    terms: TermsByName,
    y: np.ndarray,
) -> list[Match]:
    """The matches, followed by the other terms that are part of the likelihood of y.

    Those are the terms that the user named, and any that take over in the rows that the matches
    leave out, as the tail probability of a censored row does. They are scored as potentials.
    """
    first = matches[0]
    alike = [m for m in matches if m.variable.length == first.variable.length]
    covered = np.any(
        [unmasked_entries(m.variable, terms, len(first.columns)) for m in alike], axis=0
    )
    uncovered = ~covered & ~np.isnan(first.values_of_y(y))

    def takes_over(variable: RowVariable) -> bool:
        if variable.complements(first.variable):
            return True
        same_rows = (variable.length, variable.places) == (
            first.variable.length,
            first.variable.places,
        )
        if not (same_rows and uncovered.any()) or variable.names[0].endswith(WEIGHT_SUFFIX):
            return False
        unmasked, flags = (
            unmasked_entries(variable, terms, uncovered.shape[1]),
            observed_values(variable, terms),
        )
        # An indicator of which rows are masked, such as the Bernoulli part of a hurdle model.
        if flags is not None and flags.shape == uncovered.shape:
            if_uncovered, if_covered = set(flags[uncovered]), set(flags[covered])
            if len(if_uncovered) == len(if_covered) == 1 and if_uncovered != if_covered:
                return True
        return bool(unmasked[uncovered].any() and not unmasked[covered].any())

    taken, end = {match.name for match in matches}, first.first_row + first.variable.length
    return matches + [
        potential_match(variable, 0 if variable.places else end - variable.length, y)
        for variable in variables
        if variable.names[0] not in taken
        and (set(variable.names) & set(named) or takes_over(variable))
    ]


def require_known(named: Sequence[str], terms: TermsByName) -> None:
    """Refuse a ``target`` that names no term of the model."""
    for name in named:
        if name not in terms:
            raise Refusal(
                f"target={name!r} is neither an observed variable nor a potential of the model, "
                f"which has {listed([repr(known) for known in terms]) or 'none'}."
            )


def require_no_broadcast(name: str, terms: TermsByName) -> None:
    """Refuse a term with more entries than observed values, as from shapes (n, 1) and (n,)."""
    density, observed = terms[name][:2]
    if observed is not None and density.size > observed.size > 1:
        raise ShapeRefusal(
            f"The log density of {name!r} has shape {density.shape} for observations of shape "
            f"{observed.shape}. It needs one term per row: check for broadcasting against a column "
            "of shape (n, 1)."
        )


def no_target(terms: TermsByName, named: Sequence[str], y: np.ndarray) -> Refusal:
    """The refusal that best explains why no term was found to observe y."""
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
