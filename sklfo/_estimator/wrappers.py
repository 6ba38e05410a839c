"""Seeing through pipelines and target transforms to the Bayesian estimator inside.

scikit-learn's wrappers forward no custom method such as ``log_likelihood``. So sklfo takes them
apart, applies their transforms itself, and calls the inner estimator directly.
"""

import copy
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import zip_longest
from typing import Any

import numpy as np
from sklearn.compose import TransformedTargetRegressor
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline

from sklfo._capabilities import REQUIRED, Capabilities, Estimator
from sklfo._estimator.refittable import Refittable
from sklfo._estimator.step_traces import TracedStep, step_title, traced
from sklfo._input.series import TimeSeries
from sklfo._input.tables import copy_table

# The relative step of a finite difference. It balances the error from the function's curvature,
# which grows with the step, against that from rounding, which grows as the step shrinks.
_RELATIVE_STEP = 1e-4
# The relative error of a round trip through a transform beyond which it counts as not invertible,
# as where it clips.
_ROUND_TRIP_TOLERANCE = 1e-6
# The relative rounding error assumed of a transform's output: a few times that of one float64.
_ROUNDING = 1e-15


def layers(estimator: Any, *, fitted: bool = False) -> Iterator[Any]:
    """The estimator and everything that it wraps, ending with the Bayesian one.

    With ``fitted``, a wrapper's fitted clone is followed rather than its parameter.
    """
    yield estimator
    suffix = "_" if fitted else ""
    if isinstance(estimator, Pipeline):
        yield from layers(estimator.steps[-1][1], fitted=fitted)
    elif isinstance(estimator, TransformedTargetRegressor):
        yield from layers(getattr(estimator, "regressor" + suffix), fitted=fitted)
    elif isinstance(estimator, Refittable):
        yield from layers(getattr(estimator, "estimator" + suffix), fitted=fitted)


def final_estimator(estimator: Any, *, fitted: bool = False) -> Any:
    """The Bayesian estimator inside any wrappers."""
    return list(layers(estimator, fitted=fitted))[-1]


def with_final_estimator(estimator: Any, final: Any) -> Any:
    """Shallow copies of the wrappers, fitted or not, around another Bayesian estimator."""
    outer = copy.copy(estimator)
    if isinstance(estimator, Pipeline):
        name, last = estimator.steps[-1]
        outer.steps = [*estimator.steps[:-1], (name, with_final_estimator(last, final))]
        return outer
    if not isinstance(estimator, TransformedTargetRegressor | Refittable):
        return final
    inner = "estimator" if isinstance(estimator, Refittable) else "regressor"
    for name in {inner, f"{inner}_"} & set(vars(estimator)):
        setattr(outer, name, with_final_estimator(getattr(estimator, name), final))
    return outer


def capabilities_of(estimator: Any) -> Capabilities:
    """The capabilities of the Bayesian estimator inside any wrappers."""
    return Capabilities(final_estimator(estimator))


def require_protocol(estimator: Any) -> None:
    """Refuse anything but an estimator that can be refitted and has the required methods."""
    if isinstance(estimator, type):
        raise TypeError(f"Pass an instance, {estimator.__name__}(), rather than the class.")
    if isinstance(final_estimator(estimator), FrozenEstimator):
        raise TypeError("A FrozenEstimator cannot be refitted. Pass the estimator inside it.")
    if hasattr(estimator, "best_estimator_") and not capabilities_of(estimator).has(*REQUIRED):
        raise TypeError("A search is no Bayesian estimator itself. Pass its best_estimator_.")
    capabilities_of(estimator).require("Leave-future-out scoring", *REQUIRED)


def transformers_of(pipeline: Pipeline) -> list[tuple[str, Any]]:
    """The named steps before a pipeline's last, without those that are switched off."""
    return [(name, step) for name, step in pipeline.steps[:-1] if step not in (None, "passthrough")]


def transforms_features(estimator: Any) -> bool:
    """Whether X passes through any pipeline step on its way to the Bayesian estimator."""
    return any(isinstance(one, Pipeline) and transformers_of(one) for one in layers(estimator))


def accepts_missing(estimator: Any) -> bool:
    """Whether NaN in y can reach an estimator that integrates it out."""
    *wrappers, final = layers(estimator)
    blocked = any(isinstance(layer, TransformedTargetRegressor) for layer in wrappers)
    return bool(Capabilities(final).accepts_missing) and not blocked


@dataclass(frozen=True)
class Unwrapped:
    """A fitted Bayesian estimator, and the fitted transforms in front of it, outermost first."""

    estimator: Estimator
    feature_transformers: tuple[Any, ...]
    target_transformers: tuple[Any, ...]
    step_names: tuple[str, ...] = ()  # of the feature transformers, in their pipelines

    @classmethod
    def of(cls, fitted: Any) -> "Unwrapped":
        """Take a fitted estimator apart, whether or not it has wrappers."""
        *wrappers, final = layers(fitted, fitted=True)
        pipelines = [layer for layer in wrappers if isinstance(layer, Pipeline)]
        steps = [step for pipeline in pipelines for step in transformers_of(pipeline)]
        return cls(
            final,
            tuple(transformer for _, transformer in steps),
            tuple(w.transformer_ for w in wrappers if isinstance(w, TransformedTargetRegressor)),
            tuple(name for name, _ in steps),
        )

    def trace(self, name: str, table: Any) -> list[TracedStep]:
        """The table on its way through the transforms of ``name``, which is "X" or "y"."""
        if name == "X":
            return list(traced(self._named_steps(), table))
        steps = (("", transformer) for transformer in self.target_transformers)
        return list(traced(steps, table.reshape(len(table), -1)))

    def _named_steps(self) -> Iterator[tuple[str, Any]]:
        # A fit from an older cache has no names.
        return zip_longest(self.step_names, self.feature_transformers, fillvalue="")

    def features(self, X: Any) -> Any:
        """X as the Bayesian estimator gets it."""
        if self.feature_transformers:
            X = copy_table(X)  # a step may work in place
        for name, transformer in self._named_steps():
            try:
                X = transformer.transform(X)
            except ValueError as error:  # as for a category that the training rows lack
                error.args = (f"The step {step_title(name, transformer)} failed: {error}",)
                raise
        return X

    def targets(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The transformed targets z = g(y), and each row's log Jacobian, log |det dz/dy|.

        By the change of variables, log p(y) = log p(z) + log |det dz/dy|. Over a chain of
        transforms the log Jacobians add up. One is NaN where g is not smooth and invertible.
        """
        shape, log_jacobian = values.shape, np.zeros(len(values))
        if not len(values):
            return values, log_jacobian
        values = values.reshape(len(values), -1)
        for transformer in self.target_transformers:
            with np.errstate(all="ignore"):
                transformed = np.asarray(transformer.transform(values.copy()), dtype=np.float64)
                transformed = transformed.reshape(values.shape)
                log_jacobian -= _log_inverse_jacobian(transformer, values, transformed)
            values = transformed
        return values.reshape(shape), log_jacobian

    def original_scale(self, values: np.ndarray, n_targets: int) -> np.ndarray:
        """Undo the target transforms on an array of any shape that ends in the targets."""
        flat = values.reshape(-1, n_targets)
        for transformer in reversed(self.target_transformers):
            flat = np.asarray(transformer.inverse_transform(flat.copy())).reshape(flat.shape)
        return flat.reshape(values.shape)


def transformed_targets(
    model: Unwrapped, series: TimeSeries, rows: slice
) -> tuple[np.ndarray, np.ndarray]:
    """:meth:`Unwrapped.targets` for rows of a series, refusing any that has no Jacobian."""
    values, log_jacobian = model.targets(series.values[rows])
    undefined = np.flatnonzero(np.isnan(log_jacobian))
    if len(undefined):
        row = rows.start + undefined[0]
        raise ValueError(
            f"The target transform is not smooth and invertible at y = {series.values[row]}, "
            f"{series.describe_row(row)}, so there is no density on the original scale. Use a "
            "transform that covers every value of y, such as log1p for zeros."
        )
    return values, log_jacobian


def _log_inverse_jacobian(transformer: Any, y: np.ndarray, z: np.ndarray) -> np.ndarray:
    """log |det dy/dz| for each row, where z is the transform of y and both have shape ``(n, k)``.

    A scikit-learn transformer gives no derivatives, so the k by k Jacobian of ``inverse_transform``
    is taken by finite differences, one column for each target. The result is NaN in a row where z
    is not finite, where the inverse does not lead back to y, or where the Jacobian is singular.
    """
    usable = np.isfinite(z).all(axis=1)
    log_jacobian = np.full(len(z), np.nan)
    if not usable.any():
        return log_jacobian
    y, z = y[usable], z[usable]

    def inverse(values: np.ndarray) -> np.ndarray:
        return np.asarray(transformer.inverse_transform(values.copy())).reshape(values.shape)

    columns = [_derivative(inverse, z, target) for target in range(z.shape[1])]
    jacobians = np.stack(columns, axis=2)
    # Rounding in z reaches y magnified by the derivative.
    magnitude = np.abs(y) + np.abs(jacobians).sum(axis=2) * np.abs(z)
    slack = _ROUND_TRIP_TOLERANCE * magnitude + 1e-300
    invertible = (np.abs(inverse(z) - y) <= slack).all(axis=1)
    log_determinants = np.linalg.slogdet(jacobians)[1]
    valid = invertible & np.isfinite(log_determinants)
    log_jacobian[usable] = np.where(valid, log_determinants, np.nan)
    return log_jacobian


def _derivative(function: Any, z: np.ndarray, target: int) -> np.ndarray:
    """The derivative of a row-wise function f with respect to column ``target`` of z.

    The central difference D(h) = (f(z + h) - f(z - h)) / (2 h) has an error of order h^2, which
    Richardson extrapolation cancels:

        f'(z) = (4 D(h) - D(2 h)) / 3 + O(h^4).

    No one step suits every f. A step in proportion to |z| is lost to rounding near 0, while one
    with a floor may cross a singularity there. So both are tried, and each row keeps the estimate
    with the smaller relative error, from truncation and rounding together:

        (|D(h) - D(2 h)| + _ROUNDING * |f(z + h)| / h) / |D(h)|.
    """
    estimates, errors = [], []
    size = np.abs(z[:, target])
    for length in (
        _RELATIVE_STEP * np.maximum(size, 1),
        _RELATIVE_STEP * np.where(size > 0, size, 1),
    ):
        step = np.zeros_like(z)
        step[:, target] = length
        above = function(z + step)
        narrow = (above - function(z - step)) / (2 * length[:, None])
        wide = (function(z + 2 * step) - function(z - 2 * step)) / (4 * length[:, None])
        estimates.append((4 * narrow - wide) / 3)
        error = np.abs(narrow - wide) + _ROUNDING * np.abs(above) / length[:, None]
        errors.append(np.nan_to_num(error.max(axis=1) / np.abs(narrow).max(axis=1), nan=np.inf))
    return np.where((errors[0] <= errors[1])[:, None], *estimates)
