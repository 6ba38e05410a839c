"""Dividing a log density as finely as it can be."""

from collections.abc import Callable, Iterator
from functools import reduce

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.utils import CheckParameterValue
from pytensor.graph.basic import Apply, Variable

from sklfo.adapters._pymc.batched.elementwise import reduced_axes
from sklfo.adapters._pymc.batched.movement import IDENTITIES
from sklfo.adapters._pymc.traversal import applied, copied, kind, name_of

ShapeOf = Callable[[Variable], tuple[int, ...]]


def checked_by_entry(densities: list[Variable], shape_of: ShapeOf) -> list[Variable]:
    """PyMC checks a parameter on all rows at once, so that one invalid row spoils them all."""
    copies: dict[Variable, Variable] = {}

    def rule(node: Apply, inputs: list[Variable]) -> list[Variable]:
        if not isinstance(node.op, CheckParameterValue) or not node.op.can_be_replaced_by_ninf:
            return applied(node, inputs)
        shape, conditions = shape_of(node.outputs[0]), []
        for condition in (one for joint in node.inputs[1:] for one in _conditions(joint)):
            own, valid = shape_of(condition), pt.as_tensor(copies.get(condition, condition))
            valid = valid.astype("bool")
            if len(own) > len(shape):  # of a vector of parameters for each entry
                own, valid = own[: len(shape)], valid.all(axis=tuple(range(len(shape), len(own))))
            fits = all(a in (1, b) for a, b in zip(own[::-1], shape[::-1], strict=False))
            ones = [axis for axis, size in enumerate(own) if size == 1]
            conditions.append(pt.specify_broadcastable(valid, *ones) if fits else valid.all())
        return [pt.switch(reduce(pt.and_, conditions), inputs[0], -np.inf)]

    return copied(densities, copies, rule)


def _conditions(joint: Variable) -> Iterator[Variable]:
    node, name = joint.owner, kind(joint)
    if name in ("MakeVector", "ScalarFromTensor") or (name == "All" and not joint.type.ndim):
        for one in node.inputs:
            yield from _conditions(one)
    else:
        yield joint


def unsummed(density: Variable, shape_of: ShapeOf) -> Variable | None:
    """What a density adds up, if it is a sum or a linear combination of sums of one shape."""
    node, name = density.owner, kind(density)
    if name in IDENTITIES or (name == "DimShuffle" and shape_of(density) == ()):
        return unsummed(node.inputs[0], shape_of)
    if name == "Dot" and shape_of(density) == (1, 1):  # of two vectors
        return node.inputs[0][0] * node.inputs[1][:, 0]
    if name == "Alloc" and shape_of(density) == shape_of(node.inputs[0]):
        return unsummed(node.inputs[0], shape_of)
    if name == "Sum" and reduced_axes(node):
        inner = unsummed(node.inputs[0], shape_of)
        return node.inputs[0] if inner is None else inner
    if name != "Elemwise" or density.type.ndim:
        return None
    operation = name_of(node.op.scalar_op)
    parts = [unsummed(one, shape_of) for one in node.inputs]
    sums = [position for position, part in enumerate(parts) if part is not None]
    additive = len(sums) == len(parts) and len({shape_of(parts[i]) for i in sums}) == 1
    if (
        (operation in ("Add", "Sub", "Neg", "Cast", "Identity") and additive)
        or (operation == "Mul" and len(sums) == 1)
        or (operation == "TrueDiv" and sums == [0])
    ):
        return node.op(
            *(one if p is None else p for one, p in zip(node.inputs, parts, strict=True))
        )
    return None
