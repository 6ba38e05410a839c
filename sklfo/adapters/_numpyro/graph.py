"""A model's traced graph, with the sum undone in which a factor usually ends."""

import re
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from sklfo.adapters._numpyro.sites import scaled
from sklfo.adapters._program.backend import TEMPERING

# Gives an array with the same total as some scalar, from the values of the graph's variables.
Undone = Callable[[Callable[[Any], Any]], Any]
_SERIES_SIZE = 10
_VALUES_PER_BATCH = 2**22
_LAPACK = re.compile(r"= (cholesky|triangular_solve|tridiagonal\w*|lu|qr|eigh?|svd|schur)\b")
_NO_OPS = {"convert_element_type", "reshape", "squeeze", "broadcast_in_dim", "copy", "copy_p"}


class Graph:
    """A function, traced once. Its ``"summed"`` outputs join its ``"terms"``, unsummed."""

    def __init__(self, function: Callable[..., dict[str, Any]], *example: Any) -> None:
        traced, shapes = jax.make_jaxpr(function, return_shape=True)(*example)
        self._structure = jax.tree.structure(shapes)
        self._outputs = list(traced.jaxpr.outvars)
        self._producers = {id(out): step for step in traced.jaxpr.eqns for out in step.outvars}
        self._kept = list(self._outputs)
        summed = jax.tree.unflatten(self._structure, self._outputs)["summed"]
        self._undone = {name: self._undo(variable) for name, variable in summed.items()}
        debug_info = traced.jaxpr.debug_info._replace(result_paths=("",) * len(self._kept))
        jaxpr = traced.jaxpr.replace(outvars=self._kept, debug_info=debug_info)
        self._evaluate = core.jaxpr_as_fun(core.ClosedJaxpr(jaxpr, traced.consts))
        self._traced, self._example = traced, example
        sizes = (out.aval.size for step in traced.jaxpr.eqns for out in step.outvars)
        self._batch_size = max(1, _VALUES_PER_BATCH // max(sizes, default=1))
        self._calls_lapack = bool(_LAPACK.search(str(traced)))
        self.unsplit_with_data = {
            name
            for name, variable in summed.items()
            if self._undone[name] is None and variable.aval.size == 1 and self._reads_data(variable)
        }

    def over_draws(self, function: Callable[..., Any], draws: Any) -> Any:
        """Map a function of this model over draws, in batches of bounded memory."""
        # Two batched LAPACK calls at once can block all of XLA's threads, and never return.
        if self._calls_lapack:
            return jax.lax.map(function, draws)
        if self._batch_size >= len(jax.tree.leaves(draws)[0]):
            return jax.vmap(function)(draws)
        return jax.lax.map(function, draws, batch_size=self._batch_size)

    def _reads_data(self, output: Any) -> bool:
        """Whether it depends on a constant array that is long enough to be a series."""
        constants, needed = set(map(id, self._traced.jaxpr.constvars)), {id(output)}
        for step in reversed(self._traced.jaxpr.eqns):
            if needed.isdisjoint(map(id, step.outvars)):
                continue
            for variable in step.invars:
                needed.add(id(variable))
                is_constant = id(variable) in constants or isinstance(variable, core.Literal)
                if is_constant and variable.aval.size >= _SERIES_SIZE:
                    return True
        return False

    @property
    def constants(self) -> list[np.ndarray]:
        return [np.asarray(one) for one in self._traced.consts if one.ndim]

    def __call__(self, *arguments: Any) -> dict[str, Any]:
        """Arguments that are left out are those of the example."""
        values = self._evaluate(*jax.tree.leaves((*arguments, *self._example[len(arguments) :])))
        found = jax.tree.unflatten(self._structure, values[: len(self._outputs)])
        by_variable = dict(zip(map(id, self._kept), values, strict=True))
        terms = found["terms"] = found["terms"] | found.pop("summed")
        for name, undone in self._undone.items():
            if undone is not None:
                terms[name] = undone(lambda variable: by_variable[id(variable)])
        for name, scale in found.pop("scales").items():
            finite = jnp.where(jnp.isfinite(terms[name]), terms[name], 0)
            terms[name + TEMPERING] = scaled(finite, scale - 1)
        return found

    def _undo(self, variable: Any) -> Undone | None:
        found = self._spread(variable)
        return None if found is None else found[0]

    def _spread(self, variable: Any) -> tuple[Undone, tuple[int, ...]] | None:
        step = self._producers.get(id(variable))
        if step is None or variable.aval.size != 1:
            return None
        name, inputs = step.primitive.name, step.invars
        if name in ("reduce_sum", "dot_general") and inputs[0].aval.size > 1:
            if len({one.aval.shape for one in inputs}) > 1:
                return None
            self._kept += inputs
            shape = inputs[0].aval.shape
            return lambda value: jnp.prod(jnp.stack([value(one) for one in inputs]), axis=0), shape
        if name not in _NO_OPS | {"reduce_sum", "neg", "add", "sub", "mul", "div"}:
            return None
        parts = [self._spread(one) for one in inputs]
        sums = [part for part in parts if part is not None]
        if name in ("mul", "div"):
            if len(sums) != 1 or (name == "div" and parts[0] is None):
                return None
            factor, power = inputs[parts.index(None)], 1 if name == "mul" else -1
            self._kept.append(factor)
            return lambda value: sums[0][0](value) * (1.0 * value(factor)) ** power, sums[0][1]
        # A scalar beside a sum may belong to the rows or to none of them, so it cannot be shared.
        if len(sums) < len(parts) or len({shape for _, shape in sums}) > 1:
            return None
        signs = {"neg": [-1], "sub": [1, -1]}.get(name, [1] * len(sums))
        terms = list(zip(signs, sums, strict=True))
        return lambda value: sum(sign * part(value) for sign, (part, _) in terms), sums[0][1]
