"""A NumPyro model with latent states, on a tape."""

from collections.abc import Callable, Collection
from functools import partial
from typing import Any

import jax
import numpy as np

from sklfo.adapters._numpyro import sites
from sklfo.adapters._numpyro.conditionals import as_family, batch_shape, by_entry, is_masked
from sklfo.adapters._numpyro.precision import detached, in_double_precision
from sklfo.adapters._numpyro.unroll import replay
from sklfo.adapters._program.backend import Layout
from sklfo.adapters._states.tape import CannotStep, Cells, Conditional, Tape, Unrolled


def unroll_model(
    tape: Tape,
    model: Callable[[Any], Any],
    outline: dict[str, Any],
    layout: Layout,
    y: Any,
    y_cells: Cells | None,
) -> Unrolled:
    """``outline`` has the constrained parameters' shapes, and ``y`` is given if it has cells."""
    families: dict[str, tuple[Callable[..., np.ndarray], tuple[int, ...]]] = {}
    observed = [name for strand in layout.target for name in strand.names]

    def run(values: dict[str, Any], own_y: Any) -> dict[str, Any]:
        trace = sites.sample_sites(lambda: model(own_y), lambda site: values.get(site["name"]))
        parameters = {}
        for name in (*layout.growing, *observed):
            site = trace[name]
            distribution = by_entry(site["fn"], site["value"])
            family = as_family(distribution, site["value"])
            altered = name in values and (site["scale"] is not None or is_masked(site["fn"]))
            if family is None or not family.parameters or altered:
                kind = type(distribution).__name__
                raise CannotStep(f"the {kind} of {name!r} cannot be drawn one entry at a time")
            families[name] = _sampler(family.make), batch_shape(distribution, site["value"])
            parameters[name] = family.parameters
        weighed = trace.keys() - layout.growing if layout.growing else ()
        densities = {name: sites.log_density(trace[name]) for name in weighed}
        return {"densities": densities, "parameters": parameters}

    graph, shapes = jax.make_jaxpr(detached(run), return_shape=True)(outline, y)
    cells = {name: tape.variable(name, value.shape) for name, value in outline.items()}
    outputs = replay(tape, graph, jax.tree.leaves((cells, y_cells)))
    found = jax.tree.unflatten(jax.tree.structure(shapes), outputs)

    def conditionals(names: Collection[str]) -> dict[str, Conditional]:
        return {
            n: Conditional(families[n][0], found["parameters"][n], families[n][1]) for n in names
        }

    densities = {name: found["densities"].pop(name) for name in layout.rows if layout.growing}
    rest = list(found["densities"].values())
    return Unrolled(densities, rest, conditionals(layout.growing), conditionals(observed))


def _sampler(make: Callable[..., Any]) -> Callable[..., np.ndarray]:
    @in_double_precision
    def sample(rng: np.random.Generator, *parameters: np.ndarray) -> np.ndarray:
        return np.asarray(_draw(make, rng.integers(2**32, size=2, dtype=np.uint32), *parameters))

    return sample


@partial(jax.jit, static_argnums=0)
def _draw(make: Callable[..., Any], key: Any, *parameters: Any) -> Any:
    return make(*parameters).sample(key)
