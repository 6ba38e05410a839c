"""Replaying a JAX graph on a tape."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend import core

from sklfo.adapters._numpyro.precision import in_double_precision
from sklfo.adapters._states.tape import Cells, Tape, Value

_IN_NUMPY: dict[str, Callable[..., Any]] = {
    **{"add": np.add, "add_any": np.add, "sub": np.subtract, "mul": np.multiply},
    **{"neg": np.negative, "exp": np.exp, "log": np.log, "log1p": np.log1p, "sqrt": np.sqrt},
    **{"square": np.square, "abs": np.abs, "max": np.maximum, "min": np.minimum},
    **{"eq": np.equal, "ne": np.not_equal, "lt": np.less, "le": np.less_equal},
    **{"gt": np.greater, "ge": np.greater_equal, "is_finite": np.isfinite},
}
_ELEMENTWISE = {
    *_IN_NUMPY,
    *("div", "rem", "pow", "integer_pow", "rsqrt", "cbrt", "exp2", "expm1", "logistic", "sign"),
    *("floor", "ceil", "round", "clamp", "and", "or", "not", "xor", "select_n", "stop_gradient"),
    *("sin", "cos", "tan", "asin", "acos", "atan", "atan2", "sinh", "cosh", "tanh", "asinh"),
    *("acosh", "atanh", "lgamma", "digamma", "erf", "erfc", "erf_inv", "igamma", "igammac"),
    *("bessel_i0e", "bessel_i1e", "regularized_incomplete_beta", "convert_element_type"),
}
_RESHAPES = (
    *("slice", "squeeze", "reshape", "broadcast_in_dim", "transpose", "rev", "concatenate"),
    *("pad", "split", "copy", "stack", "unstack", "tile"),
)
# The operands that each of these only moves about. Its other operands are indices.
_REARRANGED = {
    **dict.fromkeys(_RESHAPES, slice(None)),
    **{"dynamic_slice": slice(1), "gather": slice(1), "select_n": slice(1, None)},
    **{"dynamic_update_slice": slice(2), "scatter": slice(0, 3, 2)},
}
_RUNNING = {"cumsum": np.add, "cumprod": np.multiply, "cumlogsumexp": np.logaddexp}
_CALLS = {"jit", "pjit", "closed_call", "custom_jvp_call", "custom_vjp_call", "checkpoint"}


def replay(tape: Tape, graph: Any, arguments: Sequence[Value]) -> list[Value]:
    jaxpr = getattr(graph, "jaxpr", graph)
    values: dict[Any, Value] = dict(zip(jaxpr.invars, arguments, strict=True))
    values |= zip(jaxpr.constvars, map(np.asarray, getattr(graph, "consts", ())), strict=True)

    def read(variable: Any) -> Value:
        if isinstance(variable, core.Literal):
            return np.asarray(variable.val, variable.aval.dtype)
        return values[variable]

    for step in _needed_steps(jaxpr):
        outputs = _apply(tape, step, [read(variable) for variable in step.invars])
        values |= zip(step.outvars, outputs, strict=True)
    return [read(variable) for variable in jaxpr.outvars]


def _needed_steps(jaxpr: Any) -> list[Any]:
    needed, steps = set(map(id, jaxpr.outvars)), []
    for step in reversed(jaxpr.eqns):
        if not needed.isdisjoint(map(id, step.outvars)):
            steps.append(step)
            needed.update(map(id, step.invars))
    return steps[::-1]


def _apply(tape: Tape, step: Any, inputs: list[Value]) -> Sequence[Value]:
    name, params = step.primitive.name, step.params
    varying = [position for position, value in enumerate(inputs) if isinstance(value, Cells)]
    if name in _CALLS:
        return replay(tape, params.get("jaxpr") or params["call_jaxpr"], inputs)
    if not varying:
        return _bind(step, *inputs)
    if name == "scan":
        return _scan(tape, step, inputs)
    if name == "cond" and 0 not in varying:
        return replay(tape, params["branches"][int(np.asarray(inputs[0]))], inputs[1:])
    moved = range(len(inputs))[_REARRANGED.get(name, slice(0))]
    if set(varying) <= set(moved):
        return tape.rearrange(_binder(step, inputs, moved), *(inputs[i] for i in moved))
    if name in _ELEMENTWISE:
        return [tape.elementwise(_elementwise(step), *inputs)]
    first = inputs[0]
    if name in _RUNNING and isinstance(first, Cells) and not params["reverse"]:
        return [tape.accumulate(_RUNNING[name], first, params["axis"])]
    if name == "reduce_sum" and isinstance(first, Cells):
        return [tape.sum(first, params["axes"])]
    if name == "dot_general":
        return [_dot(tape, inputs, params["dimension_numbers"])]
    return _blocks(tape, step, inputs, varying)


@in_double_precision
def _bind(step: Any, *inputs: Any) -> list[Any]:
    found = step.primitive.bind(*inputs, **step.params)
    outputs = found if step.primitive.multiple_results else [found]
    return [one if _stays_in_jax(one) else np.asarray(one) for one in outputs]


def _stays_in_jax(value: Any) -> bool:
    return isinstance(value, jax.core.Tracer) or jax.dtypes.issubdtype(
        value.dtype, jax.dtypes.prng_key
    )


def _binder(step: Any, inputs: list[Value], positions: Sequence[int]) -> Callable[..., list[Any]]:
    """The step as a function of the inputs at these positions alone."""

    def run(*given: Any) -> list[Any]:
        replaced = dict(zip(positions, given, strict=True))
        return _bind(step, *(replaced.get(i, value) for i, value in enumerate(inputs)))

    return run


def _elementwise(step: Any) -> Callable[..., Any]:
    name, types = step.primitive.name, [variable.aval.dtype for variable in step.invars]
    if name in _IN_NUMPY:
        return _IN_NUMPY[name]
    if name == "div" and types[0].kind == "f":
        return np.divide
    if name == "convert_element_type":
        return lambda value: np.asarray(value, step.params["new_dtype"])
    if name == "select_n" and len(types) == 3:
        return lambda which, first, second: np.where(which, second, first)

    def run(*values: Any) -> Any:
        typed = (np.asarray(value, kind) for value, kind in zip(values, types, strict=True))
        return _bind(step, *np.broadcast_arrays(*typed))[0]

    return run


def _blocks(tape: Tape, step: Any, inputs: list[Value], varying: list[int]) -> list[Cells]:
    batched = in_double_precision(jax.jit(jax.vmap(_binder(step, inputs, varying))))
    types = [step.invars[position].aval.dtype for position in varying]

    def run(*blocks: np.ndarray) -> list[np.ndarray]:
        typed = (block.astype(kind) for block, kind in zip(blocks, types, strict=True))
        return [np.asarray(one) for one in batched(*typed)]

    cells, axes = [tape.lift(inputs[i]) for i in varying], step.params.get("axes")
    shapes = [variable.aval.shape for variable in step.outvars]
    if not (step.primitive.name.startswith(("reduce_", "arg")) and axes and shapes[0]):
        return tape.block(run, cells, shapes)
    # A reduction within each row must not tie the rows together.
    whole, result = cells[0], np.empty(shapes[0], dtype=np.int64)
    for index in np.ndindex(shapes[0]):
        kept = iter(index)
        part = tuple(
            slice(None) if axis in axes else slice(at := next(kept), at + 1)
            for axis in range(len(whole.shape))
        )
        result[index] = tape.block(run, [whole[part]], [()])[0].ids
    return [Cells(result)]


def _dot(tape: Tape, inputs: list[Value], dimensions: Any) -> Cells:
    arranged, free = [], []
    for value, summed, batch in zip(inputs, *dimensions, strict=True):
        array = value.ids if isinstance(value, Cells) else value
        free.append([axis for axis in range(array.ndim) if axis not in (*summed, *batch)])
        array = array.transpose(*batch, *free[-1], *summed)
        arranged.append(array.reshape(*array.shape[: array.ndim - len(summed)], -1))
    n_batch, n_left = len(dimensions[1][0]), len(free[0])
    left = np.expand_dims(arranged[0], [n_batch + n_left + i for i in range(len(free[1]))])
    right = np.expand_dims(arranged[1], [n_batch + i for i in range(n_left)])
    pair = zip((left, right), inputs, strict=True)
    return tape.dot(*(Cells(array) if isinstance(v, Cells) else array for array, v in pair))


def _scan(tape: Tape, step: Any, inputs: list[Value]) -> list[Value]:
    """JAX's own account of which operands are which differs by release, so shapes tell."""
    body = step.params["jaxpr"]
    inner = getattr(body, "jaxpr", body)

    def count_stacked(outer: Any, own: Any) -> int:
        return sum(a.aval.ndim > b.aval.ndim for a, b in zip(outer, own, strict=True))

    n_fixed = len(inputs) - count_stacked(step.invars, inner.invars)
    n_carried = len(step.outvars) - count_stacked(step.outvars, inner.outvars)
    constants, carried = inputs[: n_fixed - n_carried], inputs[n_fixed - n_carried : n_fixed]
    order, emitted = -1 if step.params["reverse"] else 1, []
    for index in range(step.params["length"])[::order]:
        outputs = replay(
            tape, body, [*constants, *carried, *(v[index, ...] for v in inputs[n_fixed:])]
        )
        carried = outputs[:n_carried]
        emitted.append(outputs[n_carried:])
    return [*carried, *map(functools.partial(_stack, tape), zip(*emitted[::order], strict=True))]


def _stack(tape: Tape, values: Sequence[Value]) -> Value:
    if any(isinstance(value, Cells) for value in values):
        return Cells(np.stack([tape.lift(value).ids for value in values]))
    return np.stack([np.asarray(value) for value in values])
