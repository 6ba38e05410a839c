"""Checking what an estimator's methods return, so that an error can name the method at fault."""

from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from sklfo._checks import MAX_MATRIX_SIZE
from sklfo._exceptions import LikelihoodError
from sklfo._input.series import TimeSeries


def rows_by_draws(
    output: Any,
    method: str,
    series: TimeSeries,
    rows: slice,
    n_draws: int | None,
    side_terms: bool = False,
) -> np.ndarray:
    """The log likelihood that ``method`` returned for ``rows``, checked, as ``(n_rows, n_draws)``.

    Several targets are summed, and a missing y counts as 0. With ``side_terms``, a row whose y is
    missing keeps the density of its other observed data, unless that is NaN. ``n_draws`` is None
    while the number of draws is not yet known.
    """
    values = np.asarray(output, dtype=np.float64)
    n_rows = rows.stop - rows.start
    has_right_rows = values.ndim in (2, 3) and values.shape[1] == n_rows and values.size > 0
    if not has_right_rows or len(values) != (n_draws or len(values)):
        raise ValueError(
            f"{method} returned shape {values.shape} for {n_rows} row(s). It must return shape "
            f"(n_draws, n_rows) = ({n_draws or 'n_draws'}, {n_rows}), with a third axis only for "
            "several targets."
        )
    if values.ndim == 3:
        if series.has_missing and values.shape[1:] == series.values[rows].shape:
            values = np.where(np.isnan(series.values[rows]), 0, values)
        with np.errstate(invalid="ignore"):
            values = values.sum(axis=2)
    if series.has_missing:
        values = np.where(series.observed_rows[rows] | (side_terms & ~np.isnan(values)), values, 0)
    values = values.T
    if not values.max() < np.inf:  # NaN or +inf
        row, draw = np.argwhere(~(values < np.inf))[0]
        raise LikelihoodError(
            f"{method} returned {values[row, draw]} at {series.describe_row(rows.start + row)}, "
            f"for draw {draw}. Log densities must be finite or -inf, never NaN or +inf: check that "
            "row of the data, and the draws for invalid parameters."
        )
    return values


def predictive_draws(output: Any, n_draws: int, row_shape: tuple[int, ...]) -> np.ndarray:
    """The output of ``sample_predictive``, checked to have shape ``(n_draws, *row_shape)``."""
    values = np.asarray(output, dtype=np.float64)
    if values.shape != (n_draws, *row_shape):
        raise ValueError(
            f"sample_predictive returned shape {values.shape}. It must return one path per draw "
            f"for the rows of X beyond y: shape {(n_draws, *row_shape)}."
        )
    return values


def unconstrained_points(output: Any, n_draws: int) -> np.ndarray:
    """The output of ``unconstrain_draws``, checked to have shape ``(n_draws, n_params)``."""
    points = np.asarray(output, dtype=np.float64)
    if points.ndim != 2 or len(points) != n_draws:
        raise ValueError(
            f"unconstrain_draws returned shape {points.shape}; it must return shape "
            f"({n_draws}, n_params)."
        )
    return points


def one_per_point(log_prior: Any, n_points: int) -> np.ndarray:
    """The output of ``log_prior``, checked to have shape ``(n_points,)``."""
    values = np.asarray(log_prior, dtype=np.float64)
    if values.shape != (n_points,):
        raise ValueError(
            f"log_prior returned shape {values.shape}; it must return shape ({n_points},)."
        )
    return values


def scalar_parameters(
    output: Any, n_draws: int, labels: Mapping[str, Sequence[Sequence[Any] | None]]
) -> dict[str, np.ndarray]:
    """The output of ``named_parameters``, checked and split into the draws of single numbers.

    An array's entries are named ``name[0]``, ``name[0, 1]`` and so on, or by the ``labels`` along
    its axes where it has any.
    """
    if not callable(getattr(output, "items", None)):
        raise TypeError(
            f"named_parameters returned a {type(output).__name__}; it must return a dict of each "
            "parameter's draws."
        )
    scalars = {}
    for name, given in output.items():
        values = np.asarray(given, dtype=np.float64)
        if values.shape[:1] != (n_draws,):
            raise ValueError(
                f"named_parameters gave {name!r} the shape {values.shape}; its first axis must "
                f"hold the {n_draws} draws."
            )
        shape, axes = values.shape[1:], labels.get(name, ())
        axes = axes if len(axes) == len(shape) else [None] * len(shape)
        entries = product(*map(_axis_labels, axes, shape))
        for at, entry in zip(np.ndindex(shape), entries, strict=True):
            scalars[f"{name}[{', '.join(entry)}]" if at else f"{name}"] = values[:, *at]
    return scalars


def _axis_labels(labels: Sequence[Any] | None, length: int) -> list[str]:
    """The labels as text if each entry has a distinct one, and otherwise the positions."""
    given = pd.Index([] if labels is None else list(labels), tupleize_cols=False)
    texts = list(map(str, given.astype(str) if given.dtype.kind == "M" else given))
    return texts if len(set(texts)) == len(texts) == length else list(map(str, range(length)))


def require_room(n_draws: int, n_rows: int, method: str, keywords: str) -> None:
    """Refuse a matrix beyond the memory limit. ``keywords`` would let ``method`` return parts."""
    if n_draws * n_rows > MAX_MATRIX_SIZE:
        raise ValueError(
            f"{method} would have to return {n_draws:,} draws by {n_rows:,} rows at once, beyond "
            f"the memory limit of {MAX_MATRIX_SIZE:,} values (1 GiB). Give it {keywords} "
            "(docs/own-model.md), or use fewer draws."
        )
