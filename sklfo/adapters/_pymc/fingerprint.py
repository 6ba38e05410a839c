"""A hash of a built model's densities and data that is the same in every process."""

import hashlib
from collections.abc import Sequence
from typing import Any

import cloudpickle
import joblib
import numpy as np
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Constant, Variable
from pytensor.tensor.random.type import RandomType

from sklfo.adapters._pymc.traversal import in_order, inner_outputs


def fingerprint(model: Any) -> str:
    variables = [*model.free_RVs, *model.observed_RVs, *model.potentials]
    starts = [model.rvs_to_initial_values.get(rv) for rv in model.free_RVs]
    graphs = [
        *model.logp(variables, sum=False),
        *(model.rvs_to_values[rv] for rv in model.observed_RVs),
        *model.basic_RVs,  # sizes, and what forecasts are drawn from
        *(start for start in starts if isinstance(start, Variable)),
    ]
    fixed_starts = [None if isinstance(start, Variable) else start for start in starts]
    names = [variable.name for variable in (*variables, *model.value_vars)]
    return joblib.hash((_digests(graphs, {}), names, fixed_starts, model.check_bounds))


def _digests(outputs: Sequence[Variable], known: dict[Any, str]) -> list[str]:
    for variable in in_order(outputs, known):
        node = variable.owner
        if variable in known:
            continue
        if node is None:
            known[variable] = _digest(_leaf(variable))
            continue
        if node not in known:
            known[node] = _digest(_op(node), [known[one] for one in node.inputs])
        known[variable] = _digest(known[node], variable.index)
    return [known[output] for output in outputs]


def _digest(*parts: Any) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()


def _leaf(variable: Variable) -> Any:
    if isinstance(variable.type, RandomType):
        return "generator"
    if not isinstance(variable, Constant | SharedVariable):
        return variable.name, str(variable.type)
    value = variable.data if isinstance(variable, Constant) else variable.get_value(borrow=True)
    if isinstance(value, np.ndarray | np.generic):
        return str(value.dtype), value.shape, hashlib.sha256(value.tobytes()).hexdigest()
    return joblib.hash(value)


def _op(node: Any) -> Any:
    op = getattr(node.op, "core_op", node.op)
    if inner := inner_outputs(node) or getattr(op, "inner_outputs", ()):
        numbered = {variable: f"input {i}" for i, variable in enumerate(op.inner_inputs)}
        return type(op).__name__, str(getattr(op, "info", "")), _digests(inner, numbered)
    inner_op = getattr(op, "scalar_op", op)
    library = type(inner_op).__module__.partition(".")[0]
    if library in ("abc", "pymc", "pytensor") and type(op).__name__ != "FromFunctionOp":
        properties = [getattr(op, name) for name in getattr(op, "__props__", ())]
        return type(op).__name__, [str(one) for one in properties] or str(op)
    try:  # the user's own op, whose code and attributes matter
        return hashlib.sha256(cloudpickle.dumps(op)).hexdigest()
    except Exception:
        return id(op)
