"""Putting a model's :class:`Layout` together, and the checks and messages that go with it."""

from collections.abc import Sequence

import numpy as np

from sklfo._checks import listed
from sklfo.adapters._program.aligning.target import Match, TermsByName
from sklfo.adapters._program.backend.interface import (
    WEIGHT_SUFFIX,
    Arrays,
    Evaluation,
    Layout,
    Refusal,
    RowVariable,
    Shapes,
)


def density_shapes(terms: TermsByName) -> Shapes:
    return {name: term.log_density.shape for name, term in terms.items()}


def lay_out(
    n_rows: int,
    terms: TermsByName,
    variables: Sequence[RowVariable],
    matches: Sequence[Match],
    y: np.ndarray,
) -> Layout:
    """The layout in which ``matches`` are scored, and the other ``variables`` are side terms.

    ``variables`` are all terms with rows. The layout has no latent states yet.
    """
    shapes, target = density_shapes(terms), tuple(match.variable for match in matches)
    rows = {name: r for variable in variables for name, r in variable.rows(shapes, n_rows).items()}
    side = tuple(variable for variable in variables if variable not in target)
    missing, gaps = Arrays(), np.zeros((n_rows, y[:1].size), dtype=bool)
    holes, without_future = gaps.copy(), y.astype(float)
    without_future[np.argwhere(~np.isnan(y))[:, 0].max(initial=-1) + 1 :] = 0
    for match in matches:
        entries = np.ix_(match.variable.row_numbers(n_rows).clip(0), np.array(match.columns))
        gaps[entries] = is_missing = np.isnan(match.values_of_y(y, beyond=0))
        holes[entries] = np.isnan(match.values_of_y(without_future, beyond=0))
        missing |= match.variable.spread(is_missing, shapes)
    # Where an entry is left out, so is what its weight adds.
    missing |= {
        n + WEIGHT_SUFFIX: is_missing
        for n, is_missing in missing.items()
        if n + WEIGHT_SUFFIX in shapes
    }
    missing = {name: is_missing for name, is_missing in missing.items() if is_missing.any()}
    curve = matches[0].curve.forward
    return Layout(n_rows, rows, target, side, (), missing, gaps, curve, holes)


def without_missing(evaluation: Evaluation, layout: Layout) -> Arrays:
    """The log density of every prior and term, with zeros for the missing values of y."""
    densities = evaluation.priors | {
        name: term.log_density for name, term in evaluation.terms.items()
    }
    for name, is_missing in layout.missing.items():
        if name in densities and densities[name].shape == is_missing.shape:
            densities[name] = np.where(is_missing, 0, densities[name])
    return densities


def require_finite(evaluations: Sequence[Evaluation], layout: Layout) -> None:
    """Refuse a model in which NaN from y spreads to other entries than the missing values' own.

    An entry that is finite in either of the two evaluations is not spoilt by the data.
    """
    first, second = (without_missing(one, layout) for one in evaluations)
    for name, values in first.items():
        if not (np.isfinite(values) | np.isfinite(second[name])).all():
            raise Refusal(needs_missing(name))


def needs_missing(name: str) -> str:
    """The message for a term or prior that depends on a missing value of y."""
    return (
        f"The density of {name!r} needs a value of y that is missing, as a lag does, and sklfo "
        "cannot integrate it out of this model. Score a stretch without gaps; or fill the lags "
        "inside the model, as with pd.Series(y).ffill().shift(), and observe y as it is; or use "
        "BayesianAR or a state-space model, which integrate missing values out."
    )


def side_note(layout: Layout) -> list[str]:
    """The note that names the side terms, if there are any."""
    names = listed([repr(variable.names[0]) for variable in layout.side])
    return [f"Row by row, the posterior also learns from {names}, unscored."] if names else []
