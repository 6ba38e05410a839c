"""Walking and copying PyTensor graphs, without recursion and without changing them."""

from collections.abc import Callable, Container, Iterable, Sequence
from typing import Any

from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.tensor.random.op import RandomVariable

from sklfo.adapters._pymc.plain_draws import by_rejection, by_switch


def kind(variable: Variable) -> str | None:
    """Of the op that makes it."""
    return name_of(variable.owner.op) if variable.owner else None


def name_of(op: Any) -> str:
    """Its class name, which outlasts PyTensor's moves between modules. Empty for a user's op."""
    library = type(op).__module__.partition(".")[0]
    return type(op).__name__ if library in ("pytensor", "pymc", "pymc_extras") else ""


def in_order(
    outputs: Iterable[Variable],
    blockers: Container[Variable] = (),
    inputs_of: Callable[[Apply], Sequence[Variable]] = lambda node: node.inputs,
) -> list[Variable]:
    """The outputs and all that they need, each after its inputs. Equal graphs give equal orders."""
    found: dict[Variable, None] = {}
    stack = [(variable, False) for variable in outputs][::-1]
    while stack:
        variable, ready = stack.pop()
        if variable in found:
            continue
        if ready or variable.owner is None or variable in blockers:
            found[variable] = None
        else:
            stack.append((variable, True))
            stack.extend((one, False) for one in reversed(inputs_of(variable.owner)))
    return list(found)


def leaves(outputs: Iterable[Variable]) -> list[Variable]:
    return [variable for variable in in_order(outputs) if variable.owner is None]


def same_graphs(mine: Sequence[Variable], theirs: Sequence[Variable]) -> bool:
    """Whether they apply equal ops to equal constants, and to inputs of the same names."""
    orders = in_order(mine), in_order(theirs)
    twins = dict(zip(*orders, strict=False))

    def alike(one: Variable, other: Variable) -> bool:
        if one.owner and other.owner:
            same_op = one.owner.op == other.owner.op and one.index == other.index
            return same_op and [twins[v] for v in one.owner.inputs] == list(other.owner.inputs)
        if isinstance(one, Constant):
            return one.equals(other)
        return type(one) is type(other) and one.name == other.name and one.owner is other.owner

    if len(orders[0]) != len(orders[1]) or [twins[one] for one in mine] != list(theirs):
        return False
    return all(one.type == other.type and alike(one, other) for one, other in twins.items())


def inner_outputs(node: Apply) -> Sequence[Variable]:
    return getattr(node.op, "inner_outputs", ())


def draws(node: Apply) -> bool:
    """Whether it takes random numbers."""
    inner = in_order(inner_outputs(node))
    return isinstance(node.op, RandomVariable) or any(v.owner and draws(v.owner) for v in inner)


def descendants(order: Sequence[Variable], is_source: Callable[[Variable], Any]) -> set[Variable]:
    """The sources, and the variables whose values depend on theirs."""
    found: set[Variable] = set()
    for variable in order:
        inputs = variable.owner.inputs if kind(variable) not in (None, "Shape", "Shape_i") else ()
        if is_source(variable) or not found.isdisjoint(inputs):
            found.add(variable)
    return found


def random_part(outputs: Iterable[Variable]) -> set[Variable]:
    return descendants(in_order(outputs), lambda v: v.owner and draws(v.owner))


def applied(node: Apply, inputs: Sequence[Variable]) -> list[Variable]:
    """The node's outputs for other inputs of the same shapes."""
    outputs = [output.type(name=output.name) for output in node.outputs]
    for new, old in zip(outputs, node.outputs, strict=True):
        vars(new.tag).update(vars(old.tag))
    return list(Apply(node.op, list(inputs), outputs).outputs)


def copied(
    outputs: Sequence[Variable],
    copies: dict[Variable, Variable],
    rule: Callable[[Apply, list[Variable]], Sequence[Variable]] = applied,
) -> list[Variable]:
    """A copy in which ``copies`` stand in, and ``rule`` makes each node. It adds to ``copies``."""
    for variable in in_order(outputs, copies):
        node = variable.owner
        if node is not None and variable not in copies:
            made = rule(node, [copies.get(one, one) for one in node.inputs])
            for old, new in zip(node.outputs, made, strict=True):
                copies.setdefault(old, new)
    return [copies.get(output, output) for output in outputs]


def inlined(node: Apply, inputs: Sequence[Variable]) -> list[Variable]:
    """A rule for :func:`copied` that opens every op that is made of other ops."""
    if not isinstance(node.op, OpFromGraph):
        return applied(node, inputs)
    plain = name_of(node.op) == "TruncatedRV" and isinstance(node.op.base_rv_op, RandomVariable)
    if plain and "Scan" in map(kind, in_order(node.op.inner_outputs)):
        return [by_rejection(node, list(inputs)), *[inputs[0]] * (len(node.outputs) - 1)]
    if name_of(node.op) in ("MixtureRV", "_HurdleRV") and not node.op.ndim_supp:
        return [inputs[0], by_switch(list(inputs))]
    given = dict(zip(node.op.inner_inputs, inputs, strict=True))
    return copied(node.op.inner_outputs, given, inlined)
