"""A PyMC model that has been lined up with its rows."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.initial_point import make_initial_point_fn
from pytensor.graph.basic import Variable

from sklfo.adapters._chains import Chains, Sampling
from sklfo.adapters._program.arguments import Call
from sklfo.adapters._program.backend import Arrays, Entry, Layout
from sklfo.adapters._pymc import lags
from sklfo.adapters._pymc.batched.interpreter import Plan, Values
from sklfo.adapters._pymc.densities import Densities
from sklfo.adapters._pymc.forecasts import Forecasts
from sklfo.adapters._pymc.graphs import ModelGraphs
from sklfo.adapters._pymc.sampling import Sampler
from sklfo.adapters._pymc.states import unroll_model, without_future
from sklfo.adapters._pymc.traversal import copied, kind
from sklfo.adapters._pymc.windows import Span, Windows
from sklfo.adapters._states.tape import Cells, Tape, Unrolled

_N_TRIED_DRAWS = 50
#: Which input of a distribution over categories holds their probabilities.
_PROBABILITIES: dict[str | None, int] = {"CategoricalRV": -1, "DiscreteMarkovChainRV": 0}


class PyMCProgram:
    """Only the sampler is compiled. Everything else runs in NumPy, on all draws at once."""

    def __init__(
        self,
        model: Any,
        call: Call | None,
        graphs: ModelGraphs,
        densities: Densities,
        layout: Layout,
    ) -> None:
        self._model, self._call, self._layout = model, call, layout
        self._graphs, self._densities = graphs, densities
        self._fixed_terms = [v for name, v in densities.terms.items() if name not in layout.rows]
        self._state_rows: Arrays = {}

    def sample(self, rows: range, sampling: Sampling, seed: int) -> Chains:
        if (starts := sampling.options.get("initvals")) is not None:
            each = isinstance(starts, dict)
            found = self._start(starts) if each else [self._start(one) for one in starts]
            sampling = replace(sampling, options=sampling.options | {"initvals": found})
        return self._sampler.sample(rows, sampling, seed)

    def log_densities(self, points: Arrays) -> tuple[Arrays, np.ndarray]:
        *entries, rest = self._density_plan.in_chunks(self._graphs.given(points), _count(points))
        return dict(zip(self._layout.rows, entries, strict=True)), rest

    def draw(
        self, points: Arrays, entry: Entry, seed: int, y: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        if y is None:
            return self._forecasts.draw(self._graphs.given(points), entry, seed, {})
        assert self._lags is not None
        given = self._lags.graphs.given(points)
        return self._forecasts_with_lags.draw(given, entry, seed, self._lags.data(y))

    def draw_obstacle(self) -> str | None:
        return self._forecasts.obstacle()

    def lag_obstacle(self) -> str | None:
        return self.draw_obstacle() or (lags.UNTRACEABLE if self._lags is None else None)

    def constrained(self, points: Arrays) -> Arrays:
        values = {one.name: one.value for one in self._graphs.parameters.values()}
        found = Plan([*values.values()]).in_chunks(self._graphs.given(points), _count(points))
        return dict(zip(values, found, strict=True))

    def unconstrained(self, values: Arrays) -> Arrays:
        known: dict[Variable, np.ndarray] = {}
        for name, variable in self._graphs.inputs.items():  # a bound may be an earlier parameter
            own, forward = self._graphs.unconstrained(name)
            draws = np.asarray(values[self._graphs.parameters[name].name], own.type.dtype)
            known[variable] = Plan([forward]).in_chunks(known | {own: draws}, len(draws))[0]
        return dict(zip(self._graphs.inputs, known.values(), strict=True))

    def unroll(self, tape: Tape, y: Cells | None) -> Unrolled:
        following = None if y is None or self._lags is None else (self._lags, y)
        return unroll_model(tape, self._graphs, self._densities, self._layout, following)

    def keep_out(self, first_rows: Arrays) -> None:
        parameters = self._graphs.parameters.items()
        rows = {name: first_rows[one.name] for name, one in parameters if one.name in first_rows}
        if rows.keys() != self._state_rows.keys():
            vars(self).pop("_sampler", None)
        self._state_rows = rows

    @cached_property
    def _density_plan(self) -> Plan:
        rest = pt.add(
            *(one.sum() for one in (*self._densities.priors.values(), *self._fixed_terms))
        )
        return Plan([*(self._densities.terms[name] for name in self._layout.rows), rest])

    @cached_property
    def _sampler(self) -> Sampler:
        window = pytensor.shared(np.array([0, self._layout.n_rows]), name="window", shape=(2,))
        graphs, densities = self._graphs, self._densities
        windows = Windows(window, densities.example, set(graphs.inputs.values()).__contains__)
        parts = [self._on_window(name, window, windows).sum() for name in self._layout.rows]
        parts += [term.sum() for term in self._fixed_terms]
        idle, in_fit = [], {}
        for name, variable in graphs.inputs.items():
            prior = densities.priors[name].sum()
            if (rows := self._state_rows.get(name)) is not None:
                prior, own, in_fit[variable] = without_future(
                    graphs, densities, name, rows, window[1]
                )
                idle.append(own)
            parts.append(prior)
        total = pt.add(*copied(parts, in_fit), *idle)
        counts = {
            name: self._n_categories(one.distribution) for name, one in graphs.parameters.items()
        }
        return Sampler(total, window, graphs.inputs, densities.typical, counts)

    def _on_window(self, name: str, window: Variable, windows: Windows) -> Variable:
        density, rows = self._densities.terms[name], self._layout.rows[name]
        if (missing := self._layout.missing.get(name)) is not None:
            density = pt.switch(missing, 0, density)
        if not rows.ndim:
            return pt.switch((window[0] <= rows) & (rows < window[1]), density, 0)
        axis, rows = density.type.ndim - rows.ndim, rows.ravel()
        if (np.diff(rows) == 1).all():
            return windows.take(density, Span(axis, -int(rows[0]), 0, len(rows)))
        ends = pt.constant(np.searchsorted(np.sort(rows), np.arange(self._layout.n_rows + 1)))
        picked = pt.constant(rows.argsort(kind="stable"))[ends[window[0]] : ends[window[1]]]
        return windows.picking(picked).take(density, Span(axis, 0, 0, len(rows)))

    def _n_categories(self, distribution: Variable) -> int | None:
        if (place := _PROBABILITIES.get(kind(distribution))) is not None:
            return self._densities.example.shape(distribution.owner.inputs[place])[-1]
        return 2 if kind(distribution) == "BernoulliRV" else None

    def _start(self, initvals: dict[Any, Any] | None) -> Arrays:
        named = {getattr(key, "name", key): value for key, value in (initvals or {}).items()}
        return make_initial_point_fn(model=self._model, overrides=named)(0)

    @cached_property
    def _forecasts(self) -> Forecasts:
        return self._forecasts_of(self._graphs)

    def _forecasts_of(self, graphs: ModelGraphs) -> Forecasts:
        return Forecasts(graphs, self._layout, self._near_typical(graphs, 1, 0))

    def _near_typical(self, graphs: ModelGraphs, n_draws: int, jitter: float) -> Values:
        rng, points = np.random.default_rng(0), {}
        for name, value in self._densities.typical.items():
            size = jitter if value.dtype.kind == "f" else 0
            points[name] = value + rng.uniform(-size, size, (n_draws, *value.shape))
        return graphs.given(points)

    @cached_property
    def _lags(self) -> lags.Lags | None:
        if self._call is None:
            return lags.in_built_model(self._graphs, self._layout)
        return lags.in_function(self._call, self._graphs, self._layout, self._agree)

    @cached_property
    def _forecasts_with_lags(self) -> Forecasts:
        assert self._lags is not None
        same = self._lags.graphs is self._graphs
        return self._forecasts if same else self._forecasts_of(self._lags.graphs)

    def _agree(self, found: lags.Lags, y: np.ndarray, rebuilt: ModelGraphs) -> bool:
        n_rows, own_y = self._layout.n_rows, np.repeat(y[None], _N_TRIED_DRAWS, axis=0)
        for entry in (strand.entry(n_rows - 1, n_rows) for strand in self._layout.target):
            mine, theirs = [
                self._forecasts_of(one).draw(
                    self._near_typical(one, len(own_y), 0.5), entry, 0, data
                )
                for one, data in [(found.graphs, found.data(own_y)), (rebuilt, {})]
            ]
            if not np.allclose(mine, theirs, 1e-6, 1e-9, equal_nan=True):
                return False
        return True


def _count(points: Arrays) -> int:
    return len(next(iter(points.values())))
