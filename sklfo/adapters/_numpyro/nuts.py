"""NUTS, compiled once for a potential whose rows are an argument."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.infer import NUTS

from sklfo.adapters._numpyro import sites
from sklfo.adapters._program.backend import Arrays, Chains, Sampling, Shapes

Potential = Callable[[dict[str, Any], Any], Any]  # of a point, and of the first and stop rows
_N_STARTS = 50


class Sampler:
    def __init__(
        self, potential: Potential, model: sites.Model, shapes: Shapes, sampling: Sampling
    ) -> None:
        self.sampling, self._potential, self._shapes = sampling, potential, shapes
        self._options = dict(sampling.options)
        strategy = self._options.pop("init_strategy", None)
        self._propose = strategy and jax.jit(
            lambda keys: jax.lax.map(lambda key: sites.started(model, strategy, key), keys)
        )
        self._energies = jax.jit(
            lambda starts, rows: jax.lax.map(lambda one: potential(one, rows), starts)
        )
        self._chain = jax.jit(self._run_chain)

    def __call__(self, rows: range, seed: int) -> Chains:
        rng, bounds = np.random.default_rng(seed), np.array([rows.start, rows.stop])
        chains = []
        for _ in range(self.sampling.n_chains):
            key = rng.integers(2**32, size=2, dtype=np.uint32)
            chains.append(
                jax.tree.map(np.asarray, self._chain(key, self._start(rng, bounds), bounds))
            )
        values, diverging = jax.tree.map(lambda *parts: np.stack(parts), *chains)
        return Chains(values, int(diverging.sum()))

    def _start(self, rng: np.random.Generator, bounds: np.ndarray) -> Arrays:
        if self._propose:
            starts = self._propose(rng.integers(2**32, size=(_N_STARTS, 2), dtype=np.uint32))
        else:
            starts = {n: rng.uniform(-2, 2, (_N_STARTS, *s)) for n, s in self._shapes.items()}
        usable = np.flatnonzero(np.isfinite(self._energies(starts, bounds)))
        if not len(usable):
            raise ValueError(
                "The posterior density is zero wherever sampling starts. Check that the model "
                "allows every training value of y, or give an init_strategy in nuts_kwargs."
            )
        return {name: np.asarray(starts[name], dtype=float)[usable[0]] for name in self._shapes}

    def _run_chain(self, key: Any, start: Arrays, bounds: Any) -> tuple[Arrays, Any]:
        n_warmup = self.sampling.n_warmup
        kernel = NUTS(potential_fn=lambda point: self._potential(point, bounds), **self._options)

        def step(state: Any, _: None) -> tuple[Any, tuple[Arrays, Any]]:
            state = kernel.sample(state, (), {})
            return state, (state.z, state.diverging)

        state = kernel.init(key, n_warmup, start)
        visited = jax.lax.scan(step, state, length=n_warmup + self.sampling.length)[1]
        return jax.tree.map(lambda values: jnp.asarray(values)[n_warmup:], visited)
