"""A log density on a changing window of rows.

Masking the other rows would still compute them, and one that is invalid would make the gradient
NaN. So the slice is pushed down the graph, towards the data, as far as each op allows.
"""

import copy
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Constant, Variable
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import CAReduce, Elemwise
from pytensor.tensor.random.op import RandomVariable

from sklfo.adapters._pymc.graph.traversal import (
    descendants,
    draws,
    in_order,
    inlined,
    kind,
    leaves,
    name_of,
)
from sklfo.adapters._pymc.interpreter import movement, scans
from sklfo.adapters._pymc.interpreter.elementwise import reduced_axes
from sklfo.adapters._pymc.interpreter.example import Example

#: A slice is pushed through at most this many ops, to stay within Python's recursion limit.
_MAX_DEPTH = 150


class Span(NamedTuple):
    """Which entries of a variable a window needs.

    They run along ``axis`` from ``window[0] + offset`` up to ``window[1] + offset``, with both ends
    clipped to lie between ``low`` and ``high``.
    """

    axis: int
    offset: int
    low: int
    high: int
    from_low: bool = False  # it starts at ``low``, wherever the window starts

    def on(self, axis: int) -> "Span":
        return self._replace(axis=axis)

    def shifted(self, by: int, length: int) -> "Span":
        """The same entries in an array of this length, where each lies ``by`` places further on."""
        low, high = (int(np.clip(end + by, 0, length)) for end in (self.low, self.high))
        return self._replace(offset=self.offset + by, low=low, high=high)

    def with_past(self) -> "Span":
        """These entries and all before them, as a recursion needs."""
        return self._replace(low=0, from_low=True)


class Windows:
    """Makes graphs that compute only a window's part of a variable.

    ``window`` holds the first row and the one after the last. Slices are pushed through whatever is
    random or depends on a variable for which ``is_source`` holds. Anything else is simply sliced.

    Each rule for an op takes its output and a span, and returns that part of the output from parts
    of the inputs. It returns None if it cannot, and then the whole output is computed and sliced.
    """

    def __init__(
        self, window: Variable, example: Example, is_source: Callable[[Variable], bool]
    ) -> None:
        self._is_source = lambda v: is_source(v) or (v.owner is not None and draws(v.owner))
        self._window, self._example, self._shape = window, example, example.shape
        #: Graphs by (variable or node, span), inlined nodes, and whether each variable varies.
        self._memo: dict[Any, Any] = {}
        self._depth, self._picked = 0, None

    def picking(self, entries: Variable) -> "Windows":
        """A copy that takes these indices in place of a slice, for rows that are not consecutive.

        It pushes them only through ops that treat each row alike.
        """
        other = copy.copy(self)
        other._memo, other._picked = {}, entries
        return other

    def ends(self, span: Span) -> tuple[Any, Any]:
        """Graphs of the span's start and stop."""
        if self._picked is not None:
            return 0, self._picked.shape[0]
        start, stop = (pt.clip(self._window[i] + span.offset, span.low, span.high) for i in (0, 1))
        return (span.low, stop) if span.from_low else (start, stop)

    def take(self, variable: Variable, span: Span) -> Variable:
        """A graph of the span's entries of ``variable``, which computes as few others as it can."""
        if (variable, span) not in self._memo:
            self._depth += 1
            pushed = self._pushed(variable, span) if self._depth < _MAX_DEPTH else None
            self._depth -= 1
            self._memo[variable, span] = self._sliced(variable, span) if pushed is None else pushed
        return self._memo[variable, span]

    def _sliced(self, variable: Variable, span: Span) -> Variable:
        rows = slice(*self.ends(span)) if self._picked is None else self._picked
        return variable[(slice(None),) * span.axis + (rows,)]

    def _along(self, variable: Variable, span: Span) -> Variable:
        """Like :meth:`take`, but an input that broadcasts along the span's axis is left whole."""
        if span.axis < 0 or variable.type.shape[span.axis] == 1:
            return variable
        return self.take(variable, span)

    def _pushed(self, variable: Variable, span: Span) -> Variable | None:
        """The span's entries by the rule for the variable's op; None if no rule applies."""
        node, name = variable.owner, kind(variable)
        if node is None or self._shape(variable)[span.axis] == 1:
            return None
        if not self._varies(variable):
            return self._folded(variable, span) if _is_constant(variable) else None
        op, x = node.op, node.inputs[0]
        if name in movement.IDENTITIES:
            return self.take(x, span) if name in ("SpecifyShape", "ViewOp", "Assert") else None
        if isinstance(op, Elemwise) or (
            isinstance(op, Blockwise) and span.axis < op.batch_ndim(node)
        ):
            inputs = [self._along(one, span) for one in node.inputs]
            return op(*inputs, return_list=True)[variable.index]
        if isinstance(op, RandomVariable):
            return self._random(variable, span)
        if isinstance(op, CAReduce):
            kept = [axis for axis in range(x.type.ndim) if axis not in reduced_axes(node)]
            return op(self.take(x, span.on(kept[span.axis])))
        if isinstance(op, OpFromGraph) and op.is_inline:
            if node not in self._memo:
                self._memo[node] = inlined(node, node.inputs)
            return self.take(self._memo[node][variable.index], span)
        core = name_of(op.core_op) if isinstance(op, Blockwise) else name
        usable = _RULES if self._picked is None else ("Alloc", "DimShuffle", "Dot")
        return _RULES[core](self, variable, span) if core in usable else None

    def _folded(self, variable: Variable, span: Span) -> Variable:
        """The span's entries of a function of the data alone, which is computed here, once.

        PyTensor would move the slice in front of it, and then compute it for every gradient. If all
        entries are equal, as in a check of the data, it can also drop the branch that is not taken.
        """
        values = np.asarray(self._example(variable), variable.type.dtype)
        if not (values.size and (values == values.flat[0]).all()):
            return self._sliced(pt.constant(values), span)
        (start, stop), shape = self.ends(span), values.shape
        length = pt.maximum(stop - start, 0)
        return pt.alloc(values.flat[0], *shape[: span.axis], length, *shape[span.axis + 1 :])

    def _varies(self, variable: Variable) -> bool:
        """Whether the variable is random or depends on a source."""
        if variable not in self._memo:
            order = in_order([variable])
            varying = descendants(order, self._is_source)
            self._memo |= {one: one in varying for one in order}
        return self._memo[variable]

    def _random(self, variable: Variable, span: Span) -> Variable | None:
        """Draw only the span's entries, if they are independent of the others."""
        node, size = variable.owner, list(self._shape(variable))
        if span.axis >= (n_batch := len(size) - node.op.ndim_supp):
            return None
        start, stop = self.ends(span)
        size[span.axis] = stop - start
        parameters = [self._along(one, span) for one in node.op.dist_params(node)]
        return node.op.make_node(node.inputs[0], size[:n_batch], *parameters).outputs[1]

    def _shuffle(self, variable: Variable, span: Span) -> Variable | None:
        node = variable.owner
        return node.op(self.take(node.inputs[0], span.on(node.op.new_order[span.axis])))

    def _broadcast(self, variable: Variable, span: Span) -> Variable:
        x, shape = variable.owner.inputs[0], list(self._shape(variable))
        part = self._along(x, span.on(span.axis - len(shape) + x.type.ndim))
        if self._shape(x) == tuple(shape):
            return part
        start, stop = self.ends(span)
        return pt.alloc(part, *shape[: span.axis], stop - start, *shape[span.axis + 1 :])

    def _subtensor(self, variable: Variable, span: Span) -> Variable | None:
        """The rule for a constant index that takes a run of rows, or some columns of all rows."""
        node, x = variable.owner, variable.owner.inputs[0]
        if not _is_constant(*node.inputs[1:]):
            return None
        (places,) = movement.origins(node, [self._example(one) for one in node.inputs])
        index = np.unravel_index(np.moveaxis(places, span.axis, 0), self._shape(x))
        steps = np.arange(len(index[0])).reshape(-1, *[1] * (places.ndim - 1))
        # Look for an axis of x whose index rises by one a row, while the other indices stay put.
        for axis, own in enumerate(index):
            first, others = int(own.flat[0]), index[:axis] + index[axis + 1 :]
            if (own == first + steps).all() and all((one == one[0]).all() for one in others):
                part = self.take(x, span.shifted(first, self._shape(x)[axis]).on(axis))
                if self._shape(x)[:axis] + self._shape(x)[axis + 1 :] == own.shape[1:] and all(
                    (one[0] == grid).all()
                    for one, grid in zip(others, np.indices(own.shape[1:]), strict=True)
                ):
                    return pt.moveaxis(part, axis, span.axis)
                rows = pt.moveaxis(part, axis, 0)[(slice(None), *(one[0] for one in others))]
                return pt.moveaxis(rows, 0, span.axis) if others else None
        return None

    def _lookup(self, variable: Variable, span: Span) -> Variable | None:
        """The rule for ``table[index]``, as when each row takes the effect of its group."""
        node, (table, *indices) = variable.owner, variable.owner.inputs
        is_plain = len(indices) == 1 and getattr(indices[0].type, "ndim", None) == 1
        if span.axis or not is_plain or not indices[0].type.dtype.startswith(("int", "uint")):
            return None
        # Newer PyTensor keeps slices in the op, and not among its inputs.
        if len(getattr(node.op, "idx_list", [0])) > 1:
            return None
        return node.op(table, self.take(indices[0], span))

    def _join(self, variable: Variable, span: Span) -> Variable:
        node, first, taken = variable.owner, 0, []
        axis = movement.join_axis(node, [self._example(node.inputs[0])])
        for piece in node.inputs[movement.sources(node).start :]:
            length = self._shape(piece)[span.axis]
            taken.append(self.take(piece, span.shifted(-first, length)))
            first += length if axis == span.axis else 0
        return pt.concatenate(taken, axis=axis)

    def _dot(self, variable: Variable, span: Span) -> Variable:
        node, (left, right) = variable.owner, variable.owner.inputs
        if span.axis == variable.type.ndim - 2:
            return node.op(self.take(left, span), right)
        return node.op(left, self.take(right, span))

    def _cumulative(self, variable: Variable, span: Span) -> Variable | None:
        """A running sum or product along the rows needs those before the span, but none after."""
        op, (x,) = variable.owner.op, variable.owner.inputs
        if op.axis is None and x.type.ndim > 1:
            return None
        if (op.axis or 0) % x.type.ndim != span.axis:
            return op(self.take(x, span))
        return self._sliced(op(self.take(x, span.with_past())), span)

    def _factor(self, factor: Variable, span: Span) -> Variable | None:
        """The leading block of a lower Cholesky factor, up to the span's end; None for another op.

        That block is the factor of the matrix's leading block, so later rows are not needed.
        """
        op: Any = factor.owner.op if factor.owner else None
        core: Any = getattr(op, "core_op", op)
        if name_of(core) != "Cholesky" or not core.lower:
            return None
        matrix, span = factor.owner.inputs[0], span.with_past().on(factor.type.ndim - 2)
        if _is_constant(matrix):  # it is factorised once, when the graph is compiled
            return self._sliced(self._sliced(factor, span), span.on(span.axis + 1))
        if (factor.owner, span) not in self._memo:
            rows = self.take(matrix, span)
            self._memo[factor.owner, span] = op(self._sliced(rows, span.on(span.axis + 1)))
        return self._memo[factor.owner, span]

    def _solve(self, variable: Variable, span: Span) -> Variable | None:
        """The first k entries of L^-1 b need only L's leading k by k block, and b's first k."""
        op, (matrix, vector) = variable.owner.op, variable.owner.inputs
        core = getattr(op, "core_op", op)
        factor = self._factor(matrix, span) if core.lower and core.b_ndim == 1 else None
        if factor is None:
            return None
        return self._sliced(op(factor, self.take(vector, span.with_past())), span)

    def _diagonal(self, variable: Variable, span: Span) -> Variable | None:
        """The rule for the diagonal of a Cholesky factor."""
        op, (matrix,) = variable.owner.op, variable.owner.inputs
        last = matrix.type.ndim - 2
        if (op.offset, op.axis1, op.axis2, span.axis) != (0, last, last + 1, last):
            return None
        factor = self._factor(matrix, span)
        return None if factor is None else self._sliced(op(factor), span)

    def _scan(self, variable: Variable, span: Span) -> Variable | None:
        """Run the scan from its first step, but only as far as the span's end."""
        node, info = variable.owner, variable.owner.op.info
        given = scans.parts(node, node.inputs)
        if span.axis or info.n_mit_mot or info.as_while or given.carried:
            return None
        n_all = int(self._example(node.inputs[0]))
        steps = span.shifted(-scans.depth(node, variable.index), n_all).with_past()
        if (node, steps) not in self._memo:
            n_steps = pt.maximum(self.ends(steps)[1], 1)
            buffers = [one[: n_steps + scans.depth(node, i)] for i, one in enumerate(given.initial)]
            self._memo[node, steps] = node.op(
                n_steps,
                *(one[:n_steps] for one in given.sequences),
                *buffers,
                *[n_steps] * len(given.lengths),
                *given.fixed,
                return_list=True,
            )
        return self._sliced(self._memo[node, steps][variable.index], span)


def _is_constant(*variables: Variable) -> bool:
    return all(isinstance(leaf, Constant) for leaf in leaves(variables))


_RULES: dict[str | None, Callable[[Windows, Variable, Span], Variable | None]] = {
    "AdvancedSubtensor": Windows._lookup,
    "AdvancedSubtensor1": Windows._lookup,
    "Alloc": Windows._broadcast,
    "CumOp": Windows._cumulative,
    "DimShuffle": Windows._shuffle,
    "Dot": Windows._dot,
    "ExtractDiag": Windows._diagonal,
    "Join": Windows._join,
    "Scan": Windows._scan,
    "SolveTriangular": Windows._solve,
    "Subtensor": Windows._subtensor,
}
