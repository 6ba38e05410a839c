"""A model's graphs as plain tensors, in a copy that shares nothing changeable with it."""

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.utils import CheckParameterValue
from pytensor.compile import SharedVariable
from pytensor.graph import rewrite_graph
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.tensor.random.type import RandomType

from sklfo.adapters._program.backend import Arrays
from sklfo.adapters._pymc.joint import Split, log_density_of, split
from sklfo.adapters._pymc.traversal import applied, copied, in_order, leaves


@dataclass
class Random:
    """A random variable, given the values of its parents."""

    name: str
    value: Variable  # what is observed, or a parameter on its own scale
    distribution: Variable

    @cached_property
    def split(self) -> Split | None:
        return split(self.distribution, self.value)

    def forecast(self, axis: int | None) -> Variable | None:
        """A graph whose entries on that axis are each drawn given the values before them."""
        return self.split.forecast if self.split and self.split.axis == axis else self.distribution

    def density_of(self, data: Collection[Variable]) -> tuple[Variable, Variable]:
        """Its log density and its value, in graphs where these constants have not been folded."""
        unknown = {leaf: leaf.type() for leaf in data}
        own = Random(self.name, *copied([self.value, self.distribution], dict(unknown)))
        density = own.split.log_density if own.split else None
        if density is None:
            density = log_density_of(own.distribution, own.value)
        return copied([density], {new: leaf for leaf, new in unknown.items()})[0], self.value


class ModelGraphs:
    """Functions of ``inputs``, the unconstrained parameters. Data are constants as of now."""

    def __init__(self, model: Any) -> None:
        self._model = model
        self.copies: dict[Variable, Variable] = {}
        self.inputs: dict[str, Variable] = {}
        for value in model.value_vars:
            plain = pt.TensorType(value.type.dtype, value.type.shape)(value.name)
            self.inputs[value.name], self.copies[value] = plain, _like(value, plain)

        free, observed = model.free_RVs, model.observed_RVs
        unregistered = [applied(rv.owner, rv.owner.inputs)[rv.index] for rv in (*free, *observed)]
        found = model.replace_rvs_by_values([*free, *unregistered])
        data = [model.rvs_to_values[rv] for rv in observed]
        found = self._plain([*found[: len(free)], *data, *found[len(free) :]])
        variables = {
            rv.name: Random(rv.name, value, distribution)
            for rv, value, distribution in zip(
                (*free, *observed), found, found[len(unregistered) :], strict=False
            )
        }
        #: By the names of the inputs.
        self.parameters = dict(zip(self.inputs, (variables[rv.name] for rv in free), strict=True))
        self.observed = {rv.name: variables[rv.name] for rv in observed}

    def given(self, points: Arrays) -> dict[Variable, np.ndarray]:
        """Draws by name, as values of the inputs."""
        return {v: np.asarray(points[name], v.type.dtype) for name, v in self.inputs.items()}

    def unconstrained(self, name: str) -> tuple[Variable, Variable]:
        """A stand-in for a parameter on its own scale, and its input as a function of that."""
        rv = self._model[self.parameters[name].name]
        own = pt.tensor(dtype=rv.type.dtype, shape=rv.type.shape)
        if (transform := self._model.rvs_to_transforms[rv]) is None:
            return own, own
        forward = transform.forward(_like(rv, own), *rv.owner.inputs)
        return own, self._plain(self._model.replace_rvs_by_values([forward]))[0]

    def log_densities(self) -> tuple[dict[str, Variable], dict[str, Variable]]:
        """Of the inputs, with their Jacobians; and of the observed variables and potentials."""
        model, n_free = self._model, len(self.inputs)
        terms = [*model.observed_RVs, *model.potentials]
        found = self._plain(model.logp([*model.free_RVs, *terms], sum=False))
        densities = {term.name: one for term, one in zip(terms, found[n_free:], strict=True)}
        for name, variable in self.observed.items():
            if variable.split and variable.split.log_density is not None:
                densities[name] = variable.split.log_density
        return dict(zip(self.inputs, found, strict=False)), densities

    def _plain(self, outputs: list[Variable]) -> list[Variable]:
        for leaf in leaves(outputs):
            is_data = isinstance(leaf, SharedVariable) and not isinstance(leaf.type, RandomType)
            if leaf in self.copies:
                continue
            if is_data or (isinstance(leaf, Constant) and _is_labelled(leaf)):
                self.copies[leaf] = _frozen(leaf)
        outputs = [v.values if _is_labelled(v) else v for v in outputs]
        # Only leaves stay in ``copies``, since lowering rewrites the nodes in place.
        outputs = copied(outputs, dict(self.copies), self._copy_node)
        if any(map(_is_labelled, in_order(outputs))):
            outputs = rewrite_graph(outputs, include=("lower_xtensor",), clone=False)
        return list(outputs)

    def _copy_node(self, node: Apply, inputs: list[Variable]) -> list[Variable]:
        if isinstance(node.op, CheckParameterValue) and not self._model.check_bounds:
            return inputs[:1]
        return applied(node, inputs)


def _is_labelled(variable: Variable) -> bool:
    return hasattr(variable.type, "dims")


def _like(variable: Variable, plain: Variable) -> Variable:
    if not _is_labelled(variable):
        return plain
    from pytensor.xtensor.basic import xtensor_from_tensor  # importing it warns

    return xtensor_from_tensor(plain, dims=variable.type.dims)


def _frozen(data: Any) -> Variable:
    value = data.get_value() if isinstance(data, SharedVariable) else data.data
    if not isinstance(value, np.ndarray | np.generic):
        return data.type.make_constant(value)
    return _like(data, pt.constant(np.array(value), name=data.name, dtype=data.type.dtype))
