"""A PyMC model on one set of rows."""

from dataclasses import replace
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Constant, Variable

from sklfo.adapters._program.arguments import Call
from sklfo.adapters._program.backend import Arrays, Evaluation, Layout, Refusal, Term, constant_like
from sklfo.adapters._pymc.batched.interpreter import Plan, Values
from sklfo.adapters._pymc.densities import Densities
from sklfo.adapters._pymc.graphs import ModelGraphs
from sklfo.adapters._pymc.program import PyMCProgram
from sklfo.adapters._pymc.traversal import leaves, same_graphs

_MIN_HIDDEN_ROWS = 4


class PyMCBuild:
    """``call`` is how the model was made, unless the user built it."""

    def __init__(self, model: Any, call: Call | None) -> None:
        _require_supported(model)
        self._model, self._call, self._graphs = model, call, ModelGraphs(model)
        self._typical = {k: np.asarray(v) for k, v in model.initial_point(random_seed=0).items()}
        self.shapes = {name: self._typical[name].shape for name in self._graphs.inputs}
        self._densities = Densities(self._graphs, self._typical)
        observed = [variable.value for variable in self._graphs.observed.values()]
        self._plan = Plan([*self._densities.priors.values(), *self._densities.terms.values()])
        self._observed = dict(zip(self._graphs.observed, Plan(observed)({}), strict=True))

    def typical_point(self) -> Arrays:
        return dict(self._typical)

    def evaluate(self, point: Arrays) -> Evaluation:
        found = [np.asarray(values[0], dtype=float) for values in self._plan(self._given(point))]
        priors = dict(zip(self._densities.priors, found, strict=False))
        densities = dict(zip(self._densities.terms, found[len(priors) :], strict=True))
        observed = {name: values[0, ...] for name, values in self._observed.items()}
        shapes = [values.shape for values in (*densities.values(), *observed.values())]
        long = max(
            _MIN_HIDDEN_ROWS, max((n for shape in shapes for n in shape), default=0) * 3 // 4
        )
        terms = {
            name: Term(
                density,
                observed.get(name),
                discrete=name in observed and self._is_discrete(name),
                hides_rows=max(density.shape, default=0) < long
                and _longest_data(self._densities.terms[name]) >= long,
            )
            for name, density in densities.items()
        }
        return Evaluation(terms, priors)

    def density_of_constant(self, name: str, point: Arrays) -> np.ndarray:
        variable = self._graphs.observed[name]
        values = constant_like(self._observed[name].shape[1:], self._is_discrete(name))
        constant = pt.constant(values.astype(variable.distribution.type.dtype))
        density = self._densities.refined(*replace(variable, value=constant).density_of(()))
        return np.asarray(Plan([density])(self._given(point))[0][0], dtype=float)

    def same_as(self, other: Any) -> bool:
        starts = self._typical, other._typical
        alike = self._model is other._model and self._names == other._names
        alike = alike and all(np.array_equal(starts[0][n], starts[1][n]) for n in self.shapes)
        return alike and same_graphs(self._outputs, other._outputs)

    @property
    def _names(self) -> list[str]:
        return [*self._densities.priors, *self._densities.terms]

    @property
    def _outputs(self) -> list[Variable]:
        variables = (*self._graphs.parameters.values(), *self._graphs.observed.values())
        return [
            *self._plan.outputs,
            *(v for one in variables for v in (one.value, one.distribution)),
        ]

    def compile(self, layout: Layout) -> PyMCProgram:
        return PyMCProgram(self._model, self._call, self._graphs, self._densities, layout)

    def _given(self, point: Arrays) -> Values:
        return self._graphs.given({name: np.asarray(v)[None] for name, v in point.items()})

    def _is_discrete(self, name: str) -> bool:
        return self._model[name].type.dtype.startswith(("int", "uint", "bool"))


def _longest_data(density: Variable) -> int:
    data = [leaf for leaf in leaves([density]) if isinstance(leaf, Constant)]
    return max((size for leaf in data for size in np.shape(leaf.data)), default=0)


def _require_supported(model: Any) -> None:
    if not model.free_RVs:
        raise Refusal("The model has no parameters: it declares no variable without observed=.")
    free = {rv.name for rv in model.free_RVs}
    for rv in model.observed_RVs:
        name = rv.name.removesuffix("_observed")
        if f"{name}_unobserved" in free:
            raise Refusal(
                f"{name!r} has missing values, and PyMC's imputation loses track of which row "
                "each value belongs to. Drop those rows, or fill in the values."
            )
