"""Putting a layout together, and telling the user of it."""

from collections.abc import Sequence

import numpy as np

from sklfo._checks import listed
from sklfo.adapters._program.backend import (
    TEMPERING,
    Arrays,
    Evaluation,
    Layout,
    Refusal,
    Shapes,
    Strand,
)
from sklfo.adapters._program.target import Match, Terms


def density_shapes(terms: Terms) -> Shapes:
    return {name: term.log_density.shape for name, term in terms.items()}


def lay_out(
    n_rows: int,
    terms: Terms,
    strands: Sequence[Strand],
    matches: Sequence[Match],
    y: np.ndarray,
    growing: Sequence[str],
    states: Sequence[Strand],
) -> Layout:
    shapes, target = density_shapes(terms), tuple(match.strand for match in matches)
    rows = {name: r for strand in strands for name, r in strand.rows(shapes, n_rows).items()}
    side = tuple(strand for strand in strands if strand not in target)
    missing, gaps = Arrays(), np.zeros((n_rows, y[:1].size), dtype=bool)
    for match in matches:
        gone = np.isnan(match.own(y, beyond=0))
        gaps[np.ix_(match.strand.row_numbers(n_rows).clip(0), np.array(match.columns))] = gone
        missing |= match.strand.spread(gone, shapes)
    missing |= {n + TEMPERING: gone for n, gone in missing.items() if n + TEMPERING in shapes}
    missing = {name: gone for name, gone in missing.items() if gone.any()}
    curve = matches[0].curve.forward
    return Layout(n_rows, rows, target, side, tuple(growing), tuple(states), missing, gaps, curve)


def without_missing(found: Evaluation, layout: Layout) -> Arrays:
    """Every log density, with zeros for the missing values of y."""
    densities = found.priors | {name: term.log_density for name, term in found.terms.items()}
    for name, gone in layout.missing.items():
        if name in densities and densities[name].shape == gone.shape:
            densities[name] = np.where(gone, 0, densities[name])
    return densities


def require_finite(found: Sequence[Evaluation], layout: Layout) -> None:
    """For a model that was shown NaN."""
    first, second = (without_missing(one, layout) for one in found)
    for name, values in first.items():
        if not (np.isfinite(values) | np.isfinite(second[name])).all():
            raise Refusal(needs_missing(name))


def needs_missing(name: str) -> str:
    return (
        f"The density of {name!r} needs a value of y that is missing, as a lag does, and sklfo "
        "cannot integrate it out of this model. Score a stretch without gaps; or fill the lags "
        "inside the model, as with pd.Series(y).ffill().shift(), and observe y as it is; or use "
        "BayesianAR or a state-space model, which integrate missing values out."
    )


def side_note(layout: Layout) -> list[str]:
    names = listed([repr(strand.names[0]) for strand in layout.side])
    return [f"Row by row, the posterior also learns from {names}, unscored."] if names else []
