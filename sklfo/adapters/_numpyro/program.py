"""A NumPyro model whose sampler, densities and forecasts each compile once.

The model is traced on all rows. A fit takes the bounds of its rows as an argument, and *switches
off* the others by leaving their entries out of the log density.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sklfo._runtime.fallbacks import describe_error, report_fallback
from sklfo.adapters._base.chains import Chains, Sampling
from sklfo.adapters._numpyro import sites
from sklfo.adapters._numpyro.conditionals import as_family, batch_shape, by_entry
from sklfo.adapters._numpyro.graph import Graph
from sklfo.adapters._numpyro.nuts import NumPyroSampler
from sklfo.adapters._numpyro.precision import detached, in_double_precision
from sklfo.adapters._numpyro.states import unroll_model
from sklfo.adapters._program.backend.interface import Arrays, Entry, Layout, Shapes
from sklfo.adapters._program.backend.tape import Tape, TracedArray, Unrolled

_N_TRIAL_POINTS = 1000  # at which the rows that a fit leaves out are checked for invalid densities


class NumPyroProgram:
    """The ``Program`` of a NumPyro model. That protocol documents the public methods."""

    def __init__(
        self,
        model: Callable[..., Any],
        y: np.ndarray | None,
        graph: Graph,
        shapes: Shapes,
        layout: Layout,
    ) -> None:
        """Prepare the compiled functions, each of which compiles on first use.

        ``model()`` runs the model on its data, and ``model(other_y)`` runs it with ``y`` replaced.
        ``y`` is None for a built model, whose data cannot be replaced.
        """
        self._model, self._y = model, y
        self._graph, self._shapes, self._layout = graph, shapes, layout
        self._samplers: list[NumPyroSampler] = []
        self._state_rows: Arrays = {}  # the first row that needs each entry of each latent state
        self._draw_functions: dict[tuple[str, int | None], Callable[..., Any]] = {}
        self._densities_over_draws = jax.jit(
            partial(self._graph.over_draws, self._entries_and_rest)
        )
        self._constrain = jax.jit(
            partial(graph.over_draws, lambda point: graph(point)["constrained"])
        )

    @in_double_precision
    def sample(self, rows: range, sampling: Sampling, seed: int) -> Chains:
        chains = self._run_sampler(rows, sampling, seed)
        if chains.n_divergent and self._excluded_rows_turn_invalid(rows, chains):
            # In reverse-mode differentiation, an invalid row puts NaN into the gradient even if it
            # is switched off. The chain then diverges there, so later rows confine the posterior.
            # Forward mode does not have that fault.
            options = sampling.options | {"forward_mode_differentiation": True}
            try:
                chains = self._run_sampler(rows, replace(sampling, options=options), seed)
            except TypeError as error:  # as JAX raises for a function with only a custom_vjp
                report_fallback(
                    "Rows outside a fit have no valid density at some parameter values, which may "
                    "have kept its draws away from those values. Sampling again with forward-mode "
                    "differentiation would mend that, but failed, so the first draws were kept. "
                    "Write the model so that every row is valid wherever the prior allows.",
                    error,
                )
        return chains

    def _run_sampler(self, rows: range, sampling: Sampling, seed: int) -> Chains:
        """Sample with a compiled sampler that suits. The two that were made last are kept."""
        sampler = next((one for one in self._samplers if one.suits(sampling)), None)
        if sampler is None:
            sampler = NumPyroSampler(self._potential, self._model, self._shapes, sampling)
            self._samplers = [sampler, *self._samplers[:1]]
        return sampler(rows, sampling, seed)

    def _excluded_rows_turn_invalid(self, rows: range, chains: Chains) -> bool:
        """Whether, near the draws, the fit's density can be finite while another row's is not.

        The chains cannot enter such a region, so the trial points must reach beyond them. For three
        draws a, b and c of one chain, the point a + b - c has the draws' mean and three times their
        covariance.
        """
        rng = np.random.default_rng(0)
        n_chains, length = chains.points.shape[:2]
        chain = rng.integers(n_chains, size=_N_TRIAL_POINTS)
        a, b, c = rng.integers(length, size=(3, _N_TRIAL_POINTS))
        points = {n: x[chain, a] + x[chain, b] - x[chain, c] for n, x in chains.values.items()}
        entries, rest = self.log_densities(points)
        fit_is_valid, others_invalid = np.isfinite(rest), np.zeros(_N_TRIAL_POINTS, dtype=bool)
        for name, entry_rows in self._layout.rows.items():
            missing = self._layout.missing.get(name, np.False_)
            included = (rows.start <= entry_rows) & (entry_rows < rows.stop) & ~missing
            invalid = ~np.isfinite(entries[name])
            fit_is_valid &= ~(invalid & included).reshape(_N_TRIAL_POINTS, -1).any(axis=1)
            others_invalid |= (invalid & ~included).reshape(_N_TRIAL_POINTS, -1).any(axis=1)
        return bool((fit_is_valid & others_invalid).any())

    @in_double_precision
    def log_densities(self, points: Arrays) -> tuple[Arrays, np.ndarray]:
        # JAX compiles for each number of draws, so they are repeated up to a power of two.
        n_draws = len(next(iter(points.values())))
        repeated = np.arange(1 << (n_draws - 1).bit_length()) % n_draws
        found = self._densities_over_draws({name: one[repeated] for name, one in points.items()})
        entries, rest = jax.tree.map(lambda values: np.asarray(values)[:n_draws], found)
        # NumPyro gives NaN where a parameter is invalid, and its sampler takes that for -inf.
        return {name: _without_nan(values) for name, values in entries.items()}, _without_nan(rest)

    @in_double_precision
    def draw(
        self, points: Arrays, entry: Entry, seed: int, y: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        if (key := (entry.name, entry.axis)) not in self._draw_functions:
            self._draw_functions[key] = jax.jit(
                lambda draws, at: self._graph.over_draws(
                    lambda one: detached(partial(self._draw, *key))(at, *one), draws
                )
            )
        n_draws = len(next(iter(points.values())))
        keys = np.random.default_rng(seed).integers(2**32, size=(n_draws, 2), dtype=np.uint32)
        own = None if y is None else self._with_model_dtype(y)
        drawn, observed = self._draw_functions[key]((points, keys, own), entry.position)
        return np.asarray(drawn), np.asarray(observed)

    def draw_obstacle(self) -> str | None:
        return self._draw_obstacle

    @cached_property
    @in_double_precision
    def _draw_obstacle(self) -> str | None:
        """Trace a draw from each target, to find any whose distribution cannot be sampled."""
        for target in self._layout.target:
            draw = partial(self._draw, target.names[-1], target.axis, 0)
            try:
                jax.eval_shape(detached(draw), self._zeros, np.zeros(2, np.uint32), None)
            except NotImplementedError:  # what NumPyro's base class of distributions raises
                return (
                    f"The distribution of {target.names[-1]!r} has no sample method, so no "
                    "forecast can be drawn. Give it one, or keep to the ELPD."
                )
        return None

    def lag_obstacle(self) -> str | None:
        return self._lag_obstacle

    @in_double_precision
    def constrained(self, points: Arrays) -> Arrays:
        found = self._constrain(points)
        return {name: np.asarray(found[name]) for name in self._shapes}

    def parameter_labels(self) -> dict[str, list[Sequence[Any] | None]]:
        return {}  # a plate has a name, but its entries have none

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
    def unroll(self, tape: Tape, y: TracedArray | None) -> Unrolled:
        parameter_shapes = jax.eval_shape(self._graph, self._zeros)["constrained"]
        values = None if y is None or self._y is None else self._with_model_dtype(self._y)
        return unroll_model(tape, self._run_model, parameter_shapes, self._layout, values, y)

    def keep_out(self, first_rows: Arrays) -> None:
        if first_rows:
            # The compiled samplers hold the potential as it was, so they are dropped.
            self._state_rows, self._samplers = first_rows, []

    def _entries_and_rest(self, point: Arrays, in_fit: Arrays | None = None) -> tuple[Arrays, Any]:
        """The log density at one point: the entries of the terms that have rows, and all the rest.

        The rest is one number, the sum of the other terms, the priors and the Jacobians. ``in_fit``
        marks the entries of each latent state whose prior counts. With None, all of them count.
        """
        found = self._graph(point)
        terms, priors = found["terms"], found["priors"]
        entries = {name: terms.pop(name) for name in self._layout.rows}
        for name, kept in (in_fit or {}).items():
            priors[name] = jnp.where(kept, priors[name] + found["jacobians"].pop(name), 0)
        rest = [*terms.values(), *priors.values(), *found["jacobians"].values()]
        return entries, sum(jnp.sum(values) for values in rest)

    def _potential(self, point: Arrays, bounds: Any) -> Any:
        """The potential energy for NUTS: minus the log posterior density, given some of the rows.

        With ``bounds`` their (start, stop), it is::

            -(rest + sum of the entries of those rows that are not missing) + sum(z^2) / 2

        Here z are the entries of latent states that only later rows need. The model sees 0 in their
        place, and they are sampled as independent standard normals, which keeps the number of
        parameters the same in every fit and leaves the others' posterior as it is.
        """
        in_fit = {name: rows < bounds[1] for name, rows in self._state_rows.items()}
        point, placeholder_energy = dict(point), 0.0
        for name, kept in in_fit.items():
            kept = jnp.reshape(kept, kept.shape + (1,) * (point[name].ndim - kept.ndim))
            placeholder_energy += jnp.where(kept, 0, point[name] ** 2).sum() / 2
            point[name] = jnp.where(kept, point[name], 0)
        entries, total = self._entries_and_rest(point, in_fit)
        for name, rows in self._layout.rows.items():
            rows = np.where(self._layout.missing.get(name, False), -1, rows)
            total += jnp.where((bounds[0] <= rows) & (rows < bounds[1]), entries[name], 0).sum()
        return placeholder_energy - total

    def _draw(
        self, name: str, axis: int | None, position: Any, point: Arrays, key: Any, y: Any
    ) -> tuple[Any, Any]:
        """For one point, draw the entry of site ``name`` at ``position`` on ``axis``.

        With ``axis`` None, the whole site is drawn. Returns the draw, and the value that the model
        observes there.
        """
        site = sites.sites_at(partial(self._run_model, y), point)[name]
        value = jnp.asarray(site["value"])
        if axis is None:
            return site["fn"].sample(key), value

        def taken(values: Any) -> Any:
            return jnp.take(values, position, axis)

        distribution = by_entry(site["fn"], site["value"])
        family = as_family(distribution, value)
        if family is None:
            # This entry's parameters cannot be picked out, so all entries are drawn.
            drawn = taken(distribution.expand(batch_shape(distribution, value)).sample(key))
        else:
            drawn = family.make(*map(taken, family.parameters)).sample(key)
        return drawn, taken(value)

    def _run_model(self, y: Any) -> Any:
        """Run the model with this y, or with its own if None."""
        return self._model() if y is None else self._model(y)

    def _with_model_dtype(self, y: np.ndarray) -> np.ndarray:
        """y as integers if the model's targets are discrete, and otherwise as floats."""
        return y.astype(int if self._y_is_discrete else float)

    @cached_property
    def _target_sites(self) -> list[str]:
        return [name for target in self._layout.target for name in target.names]

    @cached_property
    @in_double_precision
    def _y_is_discrete(self) -> bool:
        """Whether every target site has a discrete distribution."""
        found: list[bool] = []

        def look(point: Arrays) -> None:
            trace = sites.sites_at(self._model, point)
            # A hand-written distribution may declare no support, and then counts as continuous.
            supports = (trace[name]["fn"].support for name in self._target_sites)
            found.extend(getattr(support, "is_discrete", False) for support in supports)

        jax.eval_shape(detached(look), self._zeros)
        return all(found)

    @cached_property
    @in_double_precision
    def _lag_obstacle(self) -> str | None:
        """Why the model cannot be traced with y as an argument, as lags need; None if it can."""

        def run(point: Arrays, y: Any) -> None:
            sites.sites_at(partial(self._run_model, y), point)

        if self._y is None:
            return "Its data are bound."
        y = self._with_model_dtype(self._y)
        try:
            jax.eval_shape(detached(run), self._zeros, y)
        except Exception as error:  # noqa: BLE001
            # The function has already run on the real y, so tracing y is what broke it. NumPy,
            # pandas and the user's own code may raise any error then, so the refusal quotes it.
            return (
                f"When JAX traced y, the function raised {describe_error(error)} Take lags of y "
                "by slicing or with jax.numpy, and keep y away from NumPy, pandas and Python's if."
            )
        return None

    @property
    def _zeros(self) -> Arrays:
        """An unconstrained point at which to trace, where only the shapes matter."""
        return {name: np.zeros(shape) for name, shape in self._shapes.items()}


def _without_nan(values: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(values), -np.inf, values)
