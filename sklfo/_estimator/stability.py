"""Catching pipelines that turn into another model when they are refitted.

Reweighting keeps the features of the last fit, and Pareto k cannot see that an exact refit would
have had others, as it would with knots taken from the data. So the transforms alone are fitted on
several spans of rows, and their outputs on the same rows are compared. Shifting and rescaling is
harmless under weak priors, so the test is whether the outputs span the same affine space. Only an
estimator that declares ``depends_on_units`` needs them to be equal.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.base import clone
from sklearn.compose import TransformedTargetRegressor
from sklearn.dummy import DummyRegressor
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import FunctionTransformer

from sklfo._capabilities import Capabilities
from sklfo._checks import listed
from sklfo._estimator.step_traces import TracedStep, parting_steps, step_title
from sklfo._estimator.wrappers import (
    Unwrapped,
    final_estimator,
    layers,
    transformed_targets,
    transformers_of,
)
from sklfo._input.labels import time_column
from sklfo._input.regressors import suspects
from sklfo._input.series import TimeSeries
from sklfo._input.tables import copy_table, count_rows, is_pandas, is_polars, take_rows, to_pandas

# The transforms are compared on at most this many rows, which bounds the cost on a long series.
_MAX_PROBE_ROWS = 2000
# The largest residual, in standard deviations of its column, that is put down to rounding.
_MAX_RESIDUAL = 1e-5
_EXACT = "or use exact refits (method='exact', or block_size=1 with the scorer)."
_REMEDIES = {
    "X": "Fix the transform in advance (explicit knots or categories, or FrozenEstimator)",
    "y": "Fix the transform in advance, as the func and inverse_func of TransformedTargetRegressor",
}


def require_transformable_targets(estimator: Any, series: TimeSeries) -> None:
    """Refuse a y outside the domain of a fixed target transform, before the sweep gets there."""
    functions = []
    for layer in layers(estimator):
        if isinstance(layer, TransformedTargetRegressor):
            if layer.func is None or layer.inverse_func is None:
                break  # a learned transform's domain is known only once it is fitted
            functions.append(FunctionTransformer(layer.func, layer.inverse_func))
    if functions:
        model = Unwrapped(final_estimator(estimator), (), tuple(functions))
        transformed_targets(model, series, series.rows(0, series.n_steps))


def require_stable_transforms(estimator: Any, series: TimeSeries, spans: Sequence[slice]) -> None:
    """Fit the transforms alone on each span of rows, and compare what they make of the series."""
    if not _has_transforms(estimator):
        return
    fits = [fit_transforms(estimator, series, rows) for rows in spans]
    X, values = _probe_rows(series)
    _require_rowwise(fits[-1], X)
    for later in fits[1:]:
        for first, second in [(fits[0], later), (later, fits[0])]:
            _require_same_space(first, second, X, values)
        _require_same_units(fits[0], later, X, values)


def require_fixed_units(estimator: Any, series: TimeSeries, spans: Sequence[slice]) -> None:
    """Refuse transforms that differ between two spans, since tracked parameters would jump."""
    if not _has_transforms(estimator):
        return
    probe = _probe_rows(series)
    first, last = (fit_transforms(estimator, series, rows) for rows in spans)
    for name, table in zip("Xy", probe, strict=True):
        if steps := _changing_steps(first, last, name, table, _equal):
            raise ValueError(
                f"track_parameters=True needs the same units at every fit, but the transform of "
                f"{name} by {steps} changes with the training rows. {_REMEDIES[name]}, or leave it "
                "out."
            )


def require_stable_on_new_rows(fitted: Any, series: TimeSeries) -> None:
    """A weaker :func:`require_stable_transforms`, for a scorer that has only the test rows.

    The transforms as they were fitted are compared with clones fitted on those rows.
    """
    if not _has_transforms(fitted):
        return
    model, (X, values) = Unwrapped.of(fitted), _probe_rows(series)
    _require_rowwise(model, X)
    try:
        refitted = fit_transforms(fitted, series, series.rows(0, series.n_steps))
    except ValueError:  # the block is too short to fit them on, so nothing can be compared
        return
    _require_same_space(model, refitted, X, values)
    _require_same_units(model, refitted, X, values)


def _has_transforms(estimator: Any) -> bool:
    return any(
        isinstance(layer, TransformedTargetRegressor)
        or (isinstance(layer, Pipeline) and transformers_of(layer))
        for layer in layers(estimator)
    )


def fit_transforms(
    estimator: Any, series: TimeSeries, rows: slice, *, targets: bool = True
) -> Unwrapped:
    """Clones of the transforms fitted on these rows, in front of an unfitted Bayesian estimator.

    With ``targets=False``, transforms of y are left out.
    """
    X, y = copy_table(take_rows(series.X, rows)), series.values[rows].copy()
    features, transforms, names = [], [], []
    *wrappers, final = layers(clone(estimator))
    for layer in wrappers:
        if isinstance(layer, Pipeline):
            for name, step in transformers_of(layer):
                X = _fitted_and_applied(name, step, X, y)
                features.append(step)
                names.append(name)
        elif targets and isinstance(layer, TransformedTargetRegressor):
            # A dummy regressor lets scikit-learn build and fit the transformer in its own way.
            stand_in = TransformedTargetRegressor(
                DummyRegressor(),
                transformer=layer.transformer,
                func=layer.func,
                inverse_func=layer.inverse_func,
                check_inverse=False,
            )
            transforms.append(stand_in.fit(np.zeros((len(y), 1)), y).transformer_)
            y = np.asarray(transforms[-1].transform(y.reshape(len(y), -1))).reshape(y.shape)
    return Unwrapped(final, tuple(features), tuple(transforms), tuple(names))


def _fitted_and_applied(name: str, step: Any, X: Any, y: np.ndarray) -> Any:
    """Fit a pipeline step and transform X. An error names the step, and any likely cause."""
    try:
        return step.fit(X, y).transform(X)
    except (TypeError, ValueError) as error:
        failed = f"The step {step_title(name, step)} failed"
        cause = str(error).partition("\n")[0].partition(". ")[0].rstrip(".")
        dates = time_column(X, strict=False)
        if dates and (isinstance(error, TypeError) or "sparse" in cause):
            hint = (
                f"{dates[1]} holds dates, which cannot share an array with numbers. Pass it "
                "through a ColumnTransformer, call set_output(transform='pandas') on the pipeline, "
                "and give any OneHotEncoder sparse_output=False."
            )
        elif found := list(suspects(X)):
            hint = f"In its input, {listed(found)}."
        else:
            error.args = (f"{failed}: {error}",)
            raise
        raise ValueError(f"{failed}: {cause}. {hint}") from error


def _probe_rows(series: TimeSeries) -> tuple[Any, np.ndarray]:
    """X and y of observed rows that are spread evenly over the series."""
    rows = np.flatnonzero(series.observed_rows)
    rows = rows[np.unique(np.linspace(0, len(rows) - 1, _MAX_PROBE_ROWS).astype(int))]
    return take_rows(series.X, rows), series.values[rows]


def _output(fit: Unwrapped, name: str, table: Any) -> np.ndarray:
    """The transformed features or targets as a matrix, for ``name`` "X" or "y"."""
    if name == "X":
        return numeric_matrix(fit.features(table))
    return fit.targets(table)[0].reshape(len(table), -1)


def _changing_steps(
    first: Unwrapped,
    second: Unwrapped,
    name: str,
    table: Any,
    agree: Callable[[np.ndarray, np.ndarray], bool],
) -> str | None:
    """The steps through which two fits of the transforms of ``name`` disagree; None if they agree.

    The outputs part at some step. If that step itself is the same in both fits, as one with fixed
    knots is, the fault lies with the earlier steps that moved its input.
    """
    if agree(_output(first, name, table), _output(second, name, table)):
        return None

    def tables_agree(one: Any, other: Any) -> bool:
        return agree(numeric_matrix(one), numeric_matrix(other))

    def tables_equal(one: Any, other: Any) -> bool:
        return _equal(numeric_matrix(one), numeric_matrix(other))

    traces = first.trace(name, table), second.trace(name, table)
    at_fault = [
        one
        for one, other in parting_steps(*traces, tables_agree)
        if not tables_agree(one.made, other.transformer.transform(copy_table(one.given)))
    ]
    at_fault = at_fault or [one for one, _ in parting_steps(*traces, tables_equal)]
    return _titles(at_fault)


def _titles(steps: list[TracedStep]) -> str:
    titles = listed([step.title for step in steps])
    return f"the step{'s' * (len(steps) > 1)} {titles}" if steps else "the pipeline"


def _require_same_space(first: Unwrapped, second: Unwrapped, X: Any, values: np.ndarray) -> None:
    """Refuse unless the outputs of ``second`` are affine functions of those of ``first``."""
    for name, table, what in [("X", X, "features"), ("y", values, "transformed targets")]:
        if steps := _changing_steps(first, second, name, table, _spans):
            raise ValueError(
                f"The {what} made by {steps} change with the training rows, {_advice(name)}"
            )


def _require_same_units(first: Unwrapped, second: Unwrapped, X: Any, values: np.ndarray) -> None:
    """Refuse any change in the outputs whose units the estimator declares that it depends on."""
    sensitive = Capabilities(first.estimator).depends_on_units or ()
    for name, table in [("X", X), ("y", values)]:
        if name in sensitive and (steps := _changing_steps(first, second, name, table, _equal)):
            raise ValueError(
                f"{type(first.estimator).__name__} has explicit priors or a domain, whose units "
                f"change with each refit of {steps}, {_advice(name)}"
            )


def _advice(name: str) -> str:
    """The end of a message about a changing transform of ``name``, which is "X" or "y"."""
    return f"so a reused fit would not be the model that a refit gives. {_REMEDIES[name]}, {_EXACT}"


def _require_rowwise(fit: Unwrapped, X: Any) -> None:
    """Refuse features that depend on other rows, by transforming three rows alone."""
    together = fit.features(X)
    for at in (0, count_rows(X) // 2, count_rows(X) - 1):
        rows = slice(at, at + 1)

        def has_row(whole: Any, alone: Any, rows: slice = rows) -> bool:
            return _equal(numeric_matrix(alone), numeric_matrix(whole)[rows])

        if not has_row(together, fit.features(row := take_rows(X, rows))):
            parted = parting_steps(fit.trace("X", X), fit.trace("X", row), has_row)
            raise ValueError(
                f"The features made by {_titles([step for step, _ in parted])} "
                "for a row depend on the other rows that are transformed with it, so they "
                "differ between training and test sets and may look ahead. Compute lags and "
                "rolling features in X beforehand."
            )


def _equal(one: np.ndarray, other: np.ndarray) -> bool:
    """Whether two matrices agree up to rounding. Entries near 0 are judged by the largest one."""
    scale = np.abs(one[np.isfinite(one)]).max(initial=0)
    return one.shape == other.shape and np.allclose(one, other, 1e-6, 1e-9 * scale, equal_nan=True)


def numeric_matrix(table: Any) -> np.ndarray:
    """The numeric columns of a table, as dense floats. Dates and text are left out."""
    if sparse.issparse(table):
        return table.toarray().astype(float)
    if is_pandas(table) or is_polars(table) or np.asarray(table).dtype.kind not in "biuf":
        table = to_pandas(table).select_dtypes(["number", "bool"], exclude="timedelta")
    return np.asarray(table, dtype=float).reshape(
        count_rows(table), np.prod(table.shape[1:], dtype=int)
    )


def _spans(basis: np.ndarray, columns: np.ndarray) -> bool:
    """Whether every column is an affine function of the columns of ``basis``.

    With B and C the two matrices, standardised, the test is max |C - B W| < ``_MAX_RESIDUAL`` for
    the least-squares W. Centring takes the place of an intercept. Rows that are not finite are
    ignored.
    """
    complete = np.isfinite(basis).all(axis=1) & np.isfinite(columns).all(axis=1)
    if not complete.any() or _equal(basis, columns):
        return True
    basis, columns = _standardised(basis[complete]), _standardised(columns[complete])
    residuals = columns - basis @ np.linalg.lstsq(basis, columns, rcond=1e-12)[0]
    return bool(np.abs(residuals).max(initial=0) < _MAX_RESIDUAL)


def _standardised(matrix: np.ndarray) -> np.ndarray:
    """The columns with mean 0 and variance 1, without those that are constant up to rounding."""
    varying = matrix[:, matrix.std(axis=0) > 1e-12 * np.abs(matrix).max(axis=0)]
    return (varying - varying.mean(axis=0)) / varying.std(axis=0)
