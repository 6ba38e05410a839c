"""A NumPyro model whose sampler, densities and forecasts each compile once."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sklfo.adapters._chains import Chains, Sampling
from sklfo.adapters._numpyro import sites
from sklfo.adapters._numpyro.conditionals import as_family, batch_shape, by_entry
from sklfo.adapters._numpyro.graph import Graph
from sklfo.adapters._numpyro.nuts import Sampler
from sklfo.adapters._numpyro.precision import detached, in_double_precision
from sklfo.adapters._numpyro.states import unroll_model
from sklfo.adapters._program.backend import Arrays, Entry, Layout, Shapes
from sklfo.adapters._states.tape import Cells, Tape, Unrolled

_N_TRIED = 1000


class NumPyroProgram:
    def __init__(
        self,
        model: Callable[..., Any],
        y: np.ndarray | None,
        graph: Graph,
        shapes: Shapes,
        layout: Layout,
    ) -> None:
        """Unless ``y`` is None, ``model`` takes another y in its place."""
        self._model, self._y = model, y
        self._graph, self._shapes, self._layout = graph, shapes, layout
        self._samplers: list[Sampler] = []
        self._state_rows: Arrays = {}
        self._drawers: dict[tuple[str, int | None], Callable[..., Any]] = {}
        self._split_over_draws = jax.jit(partial(self._graph.over_draws, self._split))
        self._constrain = jax.jit(
            partial(graph.over_draws, lambda point: graph(point)["constrained"])
        )

    @in_double_precision
    def sample(self, rows: range, sampling: Sampling, seed: int) -> Chains:
        chains = self._sampled(rows, sampling, seed)
        if chains.n_divergent and self._strays_outside(rows, chains):
            # Going backwards, an invalid row puts NaN into the gradient even if it is switched off.
            options = sampling.options | {"forward_mode_differentiation": True}
            with suppress(TypeError):  # an op may only have a backward rule
                chains = self._sampled(rows, replace(sampling, options=options), seed)
        return chains

    def _sampled(self, rows: range, sampling: Sampling, seed: int) -> Chains:
        sampler = next((one for one in self._samplers if one.suits(sampling)), None)
        if sampler is None:
            sampler = Sampler(self._potential, self._model, self._shapes, sampling)
            self._samplers = [sampler, *self._samplers[:1]]
        return sampler(rows, sampling, seed)

    def _strays_outside(self, rows: range, chains: Chains) -> bool:
        """Whether entries that are switched off turn invalid at the draws, or a little beyond."""
        rng, (n_chains, length) = np.random.default_rng(0), chains.points.shape[:2]
        chain, (a, b, c) = (
            rng.integers(n_chains, size=_N_TRIED),
            rng.integers(length, size=(3, _N_TRIED)),
        )
        points = {n: x[chain, a] + x[chain, b] - x[chain, c] for n, x in chains.values.items()}
        entries, rest = self.log_densities(points)
        sound, strays = np.isfinite(rest), np.zeros(_N_TRIED, dtype=bool)
        for name, own in self._layout.rows.items():
            on = (
                (rows.start <= own) & (own < rows.stop) & ~self._layout.missing.get(name, np.False_)
            )
            invalid = ~np.isfinite(entries[name])
            sound &= ~(invalid & on).reshape(_N_TRIED, -1).any(axis=1)
            strays |= (invalid & ~on).reshape(_N_TRIED, -1).any(axis=1)
        return bool((sound & strays).any())

    @in_double_precision
    def log_densities(self, points: Arrays) -> tuple[Arrays, np.ndarray]:
        entries, rest = jax.tree.map(np.asarray, self._split_over_draws(points))
        # NumPyro gives NaN where a parameter is invalid, and its sampler takes that for -inf.
        return {name: _without_nan(values) for name, values in entries.items()}, _without_nan(rest)

    @in_double_precision
    def draw(
        self, points: Arrays, entry: Entry, seed: int, y: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        if (key := (entry.name, entry.axis)) not in self._drawers:
            self._drawers[key] = jax.jit(
                lambda draws, at: self._graph.over_draws(
                    lambda one: detached(partial(self._draw, *key))(at, *one), draws
                )
            )
        n_draws = len(next(iter(points.values())))
        keys = np.random.default_rng(seed).integers(2**32, size=(n_draws, 2), dtype=np.uint32)
        own = None if y is None else self._traceable(y)
        drawn, observed = self._drawers[key]((points, keys, own), entry.position)
        return np.asarray(drawn), np.asarray(observed)

    def draw_obstacle(self) -> str | None:
        return self._draw_obstacle

    @cached_property
    @in_double_precision
    def _draw_obstacle(self) -> str | None:
        for strand in self._layout.target:
            draw = partial(self._draw, strand.names[-1], strand.axis, 0)
            try:
                jax.eval_shape(detached(draw), self._zeros, np.zeros(2, np.uint32), None)
            except NotImplementedError:
                return (
                    f"The distribution of {strand.names[-1]!r} has no sample method, so no "
                    "forecast can be drawn. Give it one, or keep to the ELPD."
                )
        return None

    def lag_obstacle(self) -> str | None:
        return self._lag_obstacle

    @in_double_precision
    def constrained(self, points: Arrays) -> Arrays:
        found = self._constrain(points)
        return {name: np.asarray(found[name]) for name in self._shapes}

    @in_double_precision
    def unconstrained(self, values: Arrays) -> Arrays:
        def point_of(draw: Arrays) -> Arrays:
            found = sites.sample_sites(self._model, lambda site: draw.get(site["name"]))
            return {name: sites.transform_of(found[name]).inv(draw[name]) for name in draw}

        draws = {name: np.asarray(one, dtype=float) for name, one in values.items()}
        return jax.tree.map(
            np.asarray, jax.jit(partial(self._graph.over_draws, detached(point_of)))(draws)
        )

    @in_double_precision
    def unroll(self, tape: Tape, y: Cells | None) -> Unrolled:
        outline = jax.eval_shape(self._graph, self._zeros)["constrained"]
        values = None if y is None or self._y is None else self._traceable(self._y)
        return unroll_model(tape, self._run, outline, self._layout, values, y)

    def keep_out(self, first_rows: Arrays) -> None:
        if first_rows:
            self._state_rows, self._samplers = first_rows, []

    def _split(self, point: Arrays, in_fit: Arrays | None = None) -> tuple[Arrays, Any]:
        found = self._graph(point)
        terms, priors = found["terms"], found["priors"]
        entries = {name: terms.pop(name) for name in self._layout.rows}
        for name, kept in (in_fit or {}).items():
            priors[name] = jnp.where(kept, priors[name] + found["jacobians"].pop(name), 0)
        rest = [*terms.values(), *priors.values(), *found["jacobians"].values()]
        return entries, sum(jnp.sum(values) for values in rest)

    def _potential(self, point: Arrays, bounds: Any) -> Any:
        in_fit = {name: rows < bounds[1] for name, rows in self._state_rows.items()}
        point, idle = dict(point), 0.0
        for name, kept in in_fit.items():
            # A future state's place is held by a standard normal that touches nothing.
            kept = jnp.reshape(kept, kept.shape + (1,) * (point[name].ndim - kept.ndim))
            idle += jnp.where(kept, 0, point[name] ** 2).sum() / 2
            point[name] = jnp.where(kept, point[name], 0)
        entries, total = self._split(point, in_fit)
        for name, rows in self._layout.rows.items():
            rows = np.where(self._layout.missing.get(name, False), -1, rows)
            total += jnp.where((bounds[0] <= rows) & (rows < bounds[1]), entries[name], 0).sum()
        return idle - total

    def _draw(
        self, name: str, axis: int | None, position: Any, point: Arrays, key: Any, y: Any
    ) -> tuple[Any, Any]:
        site = sites.sites_at(partial(self._run, y), point)[name]
        value = jnp.asarray(site["value"])
        if axis is None:
            return site["fn"].sample(key), value

        def taken(values: Any) -> Any:
            return jnp.take(values, position, axis)

        distribution = by_entry(site["fn"], site["value"])
        family = as_family(distribution, value)
        if family is None:
            drawn = taken(distribution.expand(batch_shape(distribution, value)).sample(key))
        else:
            drawn = family.make(*map(taken, family.parameters)).sample(key)
        return drawn, taken(value)

    def _run(self, y: Any) -> Any:
        return self._model() if y is None else self._model(y)

    def _traceable(self, y: np.ndarray) -> np.ndarray:
        return y.astype(int if self._counts else float)

    @cached_property
    def _target_sites(self) -> list[str]:
        return [name for strand in self._layout.target for name in strand.names]

    @cached_property
    @in_double_precision
    def _counts(self) -> bool:
        found: list[bool] = []

        def look(point: Arrays) -> None:
            trace = sites.sites_at(self._model, point)
            found.extend(trace[name]["fn"].support.is_discrete for name in self._target_sites)

        jax.eval_shape(detached(look), self._zeros)
        return all(found)

    @cached_property
    @in_double_precision
    def _lag_obstacle(self) -> str | None:
        def run(point: Arrays, y: Any) -> None:
            sites.sites_at(partial(self._run, y), point)

        if self._y is None:
            return "Its data are bound."
        try:
            jax.eval_shape(detached(run), self._zeros, self._traceable(self._y))
        except Exception as error:
            return (
                f"The function raised {type(error).__name__} when JAX traced y. Take lags of y "
                "by slicing or with jax.numpy, not with NumPy or pandas."
            )
        return None

    @property
    def _zeros(self) -> Arrays:
        return {name: np.zeros(shape) for name, shape in self._shapes.items()}


def _without_nan(values: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(values), -np.inf, values)
