"""A PyMC model on one set of rows."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.compile.mode import Mode
from pytensor.graph.basic import Constant, Variable
from pytensor.tensor.random.op import RandomVariable

from sklfo.adapters._program.arguments import Call
from sklfo.adapters._program.backend import Arrays, Evaluation, Layout, Refusal, Term
from sklfo.adapters._pymc.batched.interpreter import Plan, Values
from sklfo.adapters._pymc.densities import Densities
from sklfo.adapters._pymc.graphs import ModelGraphs
from sklfo.adapters._pymc.lags import with_symbolic_y
from sklfo.adapters._pymc.program import PyMCProgram
from sklfo.adapters._pymc.traversal import in_order, kind, leaves, same_graphs

_MIN_HIDDEN_ROWS = 4


class PyMCBuild:
    """``call`` is how the model was made, unless the user built it."""

    def __init__(self, model: Any, call: Call | None) -> None:
        if not model.free_RVs:
            raise Refusal("The model has no parameters: it declares no variable without observed=.")
        self._model, self._call, self._graphs = model, call, ModelGraphs(model)
        start = model.initial_point(random_seed=0)
        self._typical = {name: np.asarray(start[name]) for name in self._graphs.inputs}
        self.shapes = {name: value.shape for name, value in self._typical.items()}
        self._densities = Densities(self._graphs, self._typical)
        self._plan = Plan([*self._densities.priors.values(), *self._densities.terms.values()])
        self._observed, self._plans = dict[str, np.ndarray](), dict[str, tuple[Plan, Variable]]()
        for name, one in self._graphs.observed.items():
            values = self._observed[name] = self._densities.example(one.value)
            if one.missing is not None:
                self._observed[name] = values.astype(float)
                self._observed[name][one.missing] = np.nan

    def typical_point(self) -> Arrays:
        return dict(self._typical)

    def evaluate(self, point: Arrays) -> Evaluation:
        found = [x[0, ...].astype(float) for x in self._plan.in_chunks(self._given(point), 1)]
        priors = dict(zip(self._densities.priors, found, strict=False))
        densities = dict(zip(self._densities.terms, found[len(priors) :], strict=True))
        shapes = [values.shape for values in (*densities.values(), *self._observed.values())]
        long = max(
            _MIN_HIDDEN_ROWS, max((n for shape in shapes for n in shape), default=0) * 3 // 4
        )
        terms = {}
        for name, density in densities.items():
            sizes = (size for data in _data([self._densities.terms[name]]) for size in data.shape)
            hides = max(density.shape, default=0) < long <= max(sizes, default=0)
            terms[name] = Term(density, hides_rows=hides)
            if one := self._graphs.observed.get(name):
                discrete = not one.distribution.type.dtype.startswith("float")
                own = _is_handwritten(one.distribution)
                terms[name] = Term(density, self._observed[name], discrete, hides, own)
        return Evaluation(terms, priors)

    def own_densities(self, point: Arrays) -> dict[str, float]:
        try:
            found = self._own_function(*(x[0] for x in self._given(point).values()))
        except Exception:  # a parameter is invalid at this point, or an op has no Python code
            return {}
        return {name: np.sum(x) for name, x in zip(self._graphs.own_densities, found, strict=True)}

    @cached_property
    def _own_function(self) -> Any:
        inputs, outputs = self._graphs.inputs.values(), self._graphs.own_densities.values()
        with pytensor.config.change_flags(cxx="", mode="FAST_COMPILE"):
            mode = Mode("vm", None)  # nothing is compiled
            return pytensor.function([*inputs], [*outputs], mode=mode, on_unused_input="ignore")

    def density_at(self, name: str, point: Arrays, values: np.ndarray) -> np.ndarray:
        if name not in self._plans:
            variable = self._graphs.observed[name]
            own = pt.constant(
                self._densities.example(variable.value), dtype=variable.distribution.dtype
            )
            density = self._densities.refined(*replace(variable, value=own).density_of([own]))
            self._plans[name] = Plan([density]), own
        plan, own = self._plans[name]
        with np.errstate(all="ignore"):
            given = self._given(point) | {own: values.astype(own.dtype)}
        return plan.in_chunks(given, len(values))[0].astype(float)

    def totals_given_y(self, names: Sequence[str]) -> Callable[[Arrays, np.ndarray], np.ndarray]:
        assert self._call is not None
        graphs, y = with_symbolic_y(self._call)
        plan = Plan([pt.add(*(graphs.own_densities[name].sum() for name in names))])

        def totals(point: Arrays, ys: np.ndarray) -> np.ndarray:
            given = graphs.given({name: value[None] for name, value in point.items()})
            return plan.in_chunks(given | {y: ys}, len(ys))[0]

        return totals

    def constants(self) -> list[np.ndarray]:
        return _data(self._plan.outputs)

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


def _data(outputs: Sequence[Variable]) -> list[np.ndarray]:
    data = [leaf.data for leaf in leaves(outputs) if isinstance(leaf, Constant)]
    return [one for one in data if isinstance(one, np.ndarray)]


def _is_handwritten(distribution: Variable) -> bool:
    random = [
        v for v in in_order([distribution]) if v.owner and isinstance(v.owner.op, RandomVariable)
    ]
    return not all(map(kind, [distribution, *random]))
