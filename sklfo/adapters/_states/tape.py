"""A model's graph, unrolled so that every single value knows which others it needs.

A library replays its graph on :class:`Cells`. Whole-series operations such as sums over time and
scans then fall apart into steps, and can be run one row at a time. Values that depend on no
parameter stay plain arrays.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

_MAX_CELLS = 3_000_000


class CannotStep(Exception):
    """The model's states cannot be stepped forward. The text says why, as a clause."""


@dataclass(frozen=True)
class Cells:
    """An array whose values differ between draws or particles, as the numbers of its cells."""

    ids: np.ndarray

    @property
    def shape(self) -> tuple[int, ...]:
        return self.ids.shape

    def __getitem__(self, index: Any) -> "Cells":
        return Cells(np.asarray(self.ids[index]))


Value = Cells | np.ndarray


class Operation(NamedTuple):
    """With no ``blocks``, ``function`` maps cells to one cell, as arrays that broadcast.

    Otherwise it maps arrays of shape ``(n, *block.shape)`` to a list of such arrays.
    """

    function: Callable[..., Any]
    inputs: Sequence[int]
    outputs: Sequence[int]
    blocks: Sequence[np.ndarray] | None = None


class Conditional(NamedTuple):
    """The distribution of each entry of a variable, given whatever comes before it.

    ``sample(rng, *parameters)`` gets arrays of shape ``(n, ...)`` and draws ``(n, ...)``. Each of
    ``parameters`` starts with ``batch_shape``, and so does the variable.
    """

    sample: Callable[..., np.ndarray]
    parameters: Sequence[Value]
    batch_shape: tuple[int, ...]


class Unrolled(NamedTuple):
    densities: dict[str, Value]  # of each term in Layout.rows
    rest: Sequence[Value]  # every other term, and the prior of each parameter that is no state
    states: dict[str, Conditional]  # by the name that Program.constrained uses
    observed: dict[str, Conditional]  # of each term in Layout.target


class Tape:
    def __init__(self) -> None:
        self.size = 0
        self.operations: list[Operation] = []
        self.constants: dict[int, Any] = {}
        self.variables: dict[str, Cells] = {}

    def variable(self, name: str, shape: tuple[int, ...]) -> Cells:
        """A parameter or state, by its name and shape in ``Program.constrained``."""
        self.variables[name] = self.new(shape)
        return self.variables[name]

    def new(self, shape: tuple[int, ...]) -> Cells:
        first, self.size = self.size, self.size + math.prod(shape)
        if self.size > _MAX_CELLS:
            raise CannotStep("its graph is too large to unroll")
        return Cells(np.arange(first, self.size).reshape(shape))

    def lift(self, value: Value) -> Cells:
        if isinstance(value, Cells):
            return value
        cells = self.new(np.shape(value))
        self.constants.update(zip(cells.ids.ravel().tolist(), np.ravel(value), strict=True))
        return cells

    def rearrange(self, function: Callable[..., Any], *values: Value) -> list[Cells]:
        """Slice, join, index or reshape: ``function`` is run on the cells' numbers, as floats."""
        found = function(*(self.lift(value).ids.astype(np.float64) for value in values))
        arrays = [np.asarray(one) for one in (found if isinstance(found, list) else [found])]
        if any(np.isnan(one).any() for one in arrays):  # what an index out of range may give
            nan = self.lift(np.asarray(np.nan)).ids
            arrays = [np.where(np.isnan(one), nan, one) for one in arrays]
        return [Cells(one.astype(np.int64)) for one in arrays]

    def elementwise(self, function: Callable[..., Any], *values: Value) -> Cells:
        """``function`` gets NumPy scalars and 2-D arrays, which it must broadcast."""
        arguments = np.broadcast_arrays(*(self.lift(value).ids for value in values))
        result = self.new(arguments[0].shape)
        columns = [ids.ravel().tolist() for ids in (result.ids, *arguments)]
        for output, *inputs in zip(*columns, strict=True):
            self.operations.append(Operation(function, inputs, (output,)))
        return result

    def accumulate(self, function: Callable[..., Any], value: Cells, axis: int) -> Cells:
        """A running sum or product, for ``np.add`` or ``np.multiply``."""
        ids = np.moveaxis(value.ids, axis, 0).copy()
        for index in range(1, len(ids)):
            ids[index] = self.elementwise(function, Cells(ids)[index - 1], Cells(ids)[index]).ids
        return Cells(np.moveaxis(ids, 0, axis))

    def sum(self, value: Cells, axes: Sequence[int]) -> Cells:
        kept = value.ids.ndim - len(axes)
        ids = np.moveaxis(value.ids, list(axes), list(range(kept, value.ids.ndim)))
        result = self.new(ids.shape[:kept])
        for index in np.ndindex(result.shape):
            inputs = np.ravel(ids[index]).tolist() or [int(self.lift(np.zeros(())).ids)]
            self.operations.append(Operation(_total, inputs, (int(result.ids[index]),)))
        return result

    def dot(self, left: Value, right: Value) -> Cells:
        """Broadcast, multiply and sum over the last axis. A known zero needs nothing."""
        used = np.ones(np.broadcast_shapes(left.shape, right.shape), dtype=bool)
        for value in (left, right):
            if not isinstance(value, Cells):
                used &= value != 0
        if used.sum() > _MAX_CELLS:
            raise CannotStep("its graph is too large to unroll")
        pairs = np.stack(np.broadcast_arrays(self.lift(left).ids, self.lift(right).ids), axis=-1)
        result, zero = self.new(used.shape[:-1]), int(self.lift(np.zeros(())).ids)
        for index in np.ndindex(result.shape):
            inputs = pairs[index][used[index]].ravel().tolist() or [zero, zero]
            self.operations.append(Operation(_sum_of_products, inputs, (int(result.ids[index]),)))
        return result

    def block(
        self,
        function: Callable[..., Sequence[Any]],
        values: Sequence[Cells],
        shapes: Sequence[tuple[int, ...]],
    ) -> list[Cells]:
        """Any other operation: every output needs every input. ``function`` works on batches."""
        results = [self.new(shape) for shape in shapes]
        self.operations.append(block_operation(function, values, results))
        return results


def block_operation(
    function: Callable[..., Any], inputs: Sequence[Cells], outputs: Sequence[Cells]
) -> Operation:
    def flat(arrays: Sequence[Cells]) -> list[int]:
        return [cell for cells in arrays for cell in cells.ids.ravel().tolist()]

    return Operation(function, flat(inputs), flat(outputs), [cells.ids for cells in inputs])


def _total(*values: Any) -> Any:
    return sum(values[1:], values[0])


def _sum_of_products(*values: Any) -> Any:
    return sum(a * b for a, b in zip(values[::2], values[1::2], strict=True))
