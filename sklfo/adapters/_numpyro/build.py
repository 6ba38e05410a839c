"""A NumPyro model on one set of rows."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import biject_to
from numpyro.infer import init_to_feasible

from sklfo.adapters._numpyro import sites
from sklfo.adapters._numpyro.conditionals import by_entry
from sklfo.adapters._numpyro.graph import Graph
from sklfo.adapters._numpyro.precision import in_double_precision
from sklfo.adapters._numpyro.program import NumPyroProgram
from sklfo.adapters._program.arguments import Call
from sklfo.adapters._program.backend import (
    Arrays,
    Build,
    Evaluation,
    Layout,
    Refusal,
    Term,
    constant_like,
)


@in_double_precision
def as_jax_array(values: np.ndarray) -> Any:
    return jnp.asarray(values)


class NumPyroBuild:
    @in_double_precision
    def __init__(self, call: Call | None, built: sites.Model) -> None:
        """Without a call, the model is ``built``."""
        self._model, self._y = call or built, None if call is None else call.rows.y
        self._names, self._discrete = list[str](), set[str]()
        try:
            outline = jax.eval_shape(self._outline)
        except TypeError as error:
            if "float32" not in str(error) or "float64" not in str(error):
                raise
            raise Refusal(
                "The model holds JAX arrays in single precision, but sklfo runs it in double. Make "
                "them inside the function, as in lambda: model(jnp.asarray(y)), or call "
                "numpyro.enable_x64() before you make them."
            ) from error
        self.shapes = {name: tuple(outline[name].shape) for name in self._order}
        self._graph = Graph(self._densities, self.typical_point())
        self._compiled = jax.jit(self._graph)

    def typical_point(self) -> Arrays:
        return {name: np.zeros(shape) for name, shape in self.shapes.items()}

    @in_double_precision
    def evaluate(self, point: Arrays) -> Evaluation:
        found = jax.tree.map(np.asarray, self._compiled(point))
        densities = found["terms"] | found["summed"]
        hiding = self._graph.unsplit_with_data
        terms = {
            name: Term(
                densities[name], found["observed"].get(name), name in self._discrete, name in hiding
            )
            for name in self._names
        }
        return Evaluation(terms, found["priors"])

    @in_double_precision
    def density_of_constant(self, name: str, point: Arrays) -> np.ndarray:
        return np.asarray(self._compiled(point)["of constant"][name])

    def compile(self, layout: Layout) -> NumPyroProgram:
        return NumPyroProgram(self._model, self._y, self._graph, self.shapes, layout)

    def same_as(self, other: Build) -> bool:
        return False  # a function may read anything, and is run again for each forecast

    def _outline(self) -> dict[str, Any]:
        point = sites.started(self._model, init_to_feasible, 0)
        self._order = list(point)  # JAX sorts the keys of what it returns
        return point

    def _densities(self, point: dict[str, Any]) -> dict[str, Any]:
        kinds = ("terms", "summed", "observed", "priors", "jacobians", "constrained", "of constant")
        found: dict[str, dict[str, Any]] = {kind: {} for kind in kinds}
        for name, site in sites.sites_at(self._model, point).items():
            density, scale, value = sites.log_density(site), site["scale"], site["value"]
            if name in point:
                found["priors"][name] = sites.scaled(density, scale)
                jacobian = biject_to(by_entry(site["fn"], value).support).log_abs_det_jacobian(
                    point[name], value
                )
                found["jacobians"][name] = jacobian
                found["constrained"][name] = value
                continue
            self._names.append(name)
            if sites.is_factor(site):
                found["summed"][name] = sites.scaled(density, scale)
                continue
            found["terms"][name], found["observed"][name] = density, jnp.asarray(value)
            if getattr(site["fn"].support, "is_discrete", False):
                self._discrete.add(name)
            constant = constant_like(jnp.shape(value), name in self._discrete)
            found["of constant"][name] = sites.log_density(site | {"value": jnp.asarray(constant)})
            if scale is not None:  # it tempers the posterior, but the score stays a density
                self._names.append(tempering := f"{name} (its scale)")
                finite = jnp.where(jnp.isfinite(density), density, 0)
                found["terms"][tempering] = sites.scaled(finite, scale - 1)
        return found
