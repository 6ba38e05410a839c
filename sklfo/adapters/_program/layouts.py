"""Putting a layout together, and telling the user of it."""

from collections.abc import Sequence

from sklfo._checks import listed
from sklfo.adapters._program.backend import Layout, Shapes, Strand, Term
from sklfo.adapters._program.target import Match


def density_shapes(terms: dict[str, Term]) -> Shapes:
    return {name: term.log_density.shape for name, term in terms.items()}


def lay_out(
    n_rows: int,
    terms: dict[str, Term],
    strands: Sequence[Strand],
    matches: Sequence[Match],
    growing: Sequence[str],
    states: Sequence[Strand],
) -> Layout:
    shapes, target = density_shapes(terms), tuple(match.strand for match in matches)
    rows = {name: r for strand in strands for name, r in strand.rows(shapes, n_rows).items()}
    side = tuple(strand for strand in strands if strand not in target)
    return Layout(n_rows, rows, target, side, tuple(growing), tuple(states))


def side_note(layout: Layout) -> list[str]:
    names = listed([repr(strand.names[0]) for strand in layout.side])
    return [f"Row by row, the posterior also learns from {names}, unscored."] if names else []
