"""A PyMC model that has been lined up with its rows: sampling, scoring and forecasting."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.initial_point import make_initial_point_fn
from pytensor.graph.basic import Variable

from sklfo.adapters._base.chains import Chains, Sampling
from sklfo.adapters._program.backend.arguments import Call
from sklfo.adapters._program.backend.interface import Arrays, Entry, Layout
from sklfo.adapters._program.backend.tape import Tape, TracedArray, Unrolled
from sklfo.adapters._pymc.aligning.densities import DensityGraphs
from sklfo.adapters._pymc.aligning.graphs import ModelGraphs
from sklfo.adapters._pymc.aligning.windows import Span, Windows
from sklfo.adapters._pymc.filtering.states import unroll_model, without_future
from sklfo.adapters._pymc.graph.traversal import copied, kind
from sklfo.adapters._pymc.interpreter.function import BatchedFunction, BatchedValues
from sklfo.adapters._pymc.sampling.isolation import sample_in_bounded_memory
from sklfo.adapters._pymc.sampling.sampler import PyMCSampler
from sklfo.adapters._pymc.simulating import lags
from sklfo.adapters._pymc.simulating.forecasts import Forecasts

#: Draws on which the forecasts of two readings of a model are compared.
_N_TRIED_DRAWS = 50
#: Which input of a distribution over categories holds their probabilities.
_PROBABILITIES: dict[str | None, int] = {"CategoricalRV": -1, "DiscreteMarkovChainRV": 0}


class PyMCProgram:
    """The ``Program`` protocol for PyMC, which documents the public methods.

    Only the sampler is compiled. Everything else runs in NumPy, on all draws at once. ``call`` is
    None for a model that the user built.
    """

    def __init__(
        self,
        model: Any,
        call: Call | None,
        graphs: ModelGraphs,
        densities: DensityGraphs,
        layout: Layout,
    ) -> None:
        self._model, self._call, self._layout = model, call, layout
        self._graphs, self._densities = graphs, densities
        #: Terms that belong to no row, and so count in every fit.
        self._fixed_terms = [v for name, v in densities.terms.items() if name not in layout.rows]
        #: By latent state, the first row that needs each of its entries.
        self._first_rows: Arrays = {}

    def sample(self, rows: range, sampling: Sampling, seed: int) -> Chains:
        if (starts := sampling.options.get("initvals")) is not None:
            if isinstance(starts, dict):
                found: Any = self._start(starts)
            else:  # one for each chain
                found = [self._start(one) for one in starts]
            sampling = replace(sampling, options=sampling.options | {"initvals": found})
        return sample_in_bounded_memory(self._sampler, rows, sampling, seed)

    def log_densities(self, points: Arrays) -> tuple[Arrays, np.ndarray]:
        *entries, rest = self._density_function.in_chunks(
            self._graphs.given(points), _n_draws(points)
        )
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
        if obstacle := self.draw_obstacle():
            return obstacle
        return self._lags_or_refusal if isinstance(self._lags_or_refusal, str) else None

    def constrained(self, points: Arrays) -> Arrays:
        values = {one.name: one.value for one in self._graphs.parameters.values()}
        found = BatchedFunction([*values.values()]).in_chunks(
            self._graphs.given(points), _n_draws(points)
        )
        return dict(zip(values, found, strict=True))

    def parameter_labels(self) -> dict[str, list[Sequence[Any] | None]]:
        coords, dims = self._model.coords, self._model.named_vars_to_dims
        return {name: [coords.get(dim) for dim in axes] for name, axes in dims.items()}

    def unconstrained(self, values: Arrays) -> Arrays:
        known: dict[Variable, np.ndarray] = {}
        for name, variable in self._graphs.inputs.items():  # a bound may be an earlier parameter
            own, forward = self._graphs.unconstrained(name)
            draws = np.asarray(values[self._graphs.parameters[name].name], own.type.dtype)
            known[variable] = BatchedFunction([forward]).in_chunks(
                known | {own: draws}, len(draws)
            )[0]
        return dict(zip(self._graphs.inputs, known.values(), strict=True))

    def unroll(self, tape: Tape, y: TracedArray | None) -> Unrolled:
        following = None if y is None or self._lags is None else (self._lags, y)
        return unroll_model(tape, self._graphs, self._densities, self._layout, following)

    def keep_out(self, first_rows: Arrays) -> None:
        parameters = self._graphs.parameters.items()
        rows = {name: first_rows[one.name] for name, one in parameters if one.name in first_rows}
        if rows.keys() != self._first_rows.keys():
            vars(self).pop("_sampler", None)  # its graph is out of date
        self._first_rows = rows

    @cached_property
    def _density_function(self) -> BatchedFunction:
        """Gives the entries of each term in ``Layout.rows``, and then the sum of all else."""
        rest = pt.add(
            *(one.sum() for one in (*self._densities.priors.values(), *self._fixed_terms))
        )
        return BatchedFunction([*(self._densities.terms[name] for name in self._layout.rows), rest])

    @cached_property
    def _sampler(self) -> PyMCSampler:
        """The sampler of the posterior given the rows from ``window[0]`` up to ``window[1]``."""
        window = pytensor.shared(np.array([0, self._layout.n_rows]), name="window", shape=(2,))
        graphs, densities = self._graphs, self._densities
        windows = Windows(window, densities.example, set(graphs.inputs.values()).__contains__)
        parts = [self._on_window(name, window, windows).sum() for name in self._layout.rows]
        parts += [term.sum() for term in self._fixed_terms]
        idle_priors, in_fit = [], {}
        for name, variable in graphs.inputs.items():
            prior = densities.priors[name].sum()
            if (rows := self._first_rows.get(name)) is not None:
                prior, idle_prior, in_fit[variable] = without_future(
                    graphs, densities, name, rows, window[1]
                )
                idle_priors.append(idle_prior)
            parts.append(prior)
        total = pt.add(*copied(parts, in_fit), *idle_priors)
        counts = {
            name: self._n_categories(one.distribution) for name, one in graphs.parameters.items()
        }
        return PyMCSampler(total, window, graphs.inputs, densities.typical, counts)

    def _on_window(self, name: str, window: Variable, windows: Windows) -> Variable:
        """The entries of a term's log density that belong to the window's rows."""
        density, rows = self._densities.terms[name], self._layout.rows[name]
        if (missing := self._layout.missing.get(name)) is not None:
            density = pt.switch(missing, 0, density)
        if not rows.ndim:  # the whole term belongs to one row
            return pt.switch((window[0] <= rows) & (rows < window[1]), density, 0)
        axis, rows = density.type.ndim - rows.ndim, rows.ravel()
        if (np.diff(rows) == 1).all():  # consecutive rows, so a slice will do
            return windows.take(density, Span(axis, -int(rows[0]), 0, len(rows)))
        # With the entries sorted by row, those of row t start at ends[t].
        ends = pt.constant(np.searchsorted(np.sort(rows), np.arange(self._layout.n_rows + 1)))
        picked = pt.constant(rows.argsort(kind="stable"))[ends[window[0]] : ends[window[1]]]
        return windows.picking(picked).take(density, Span(axis, 0, 0, len(rows)))

    def _n_categories(self, distribution: Variable) -> int | None:
        """How many values a categorical or binary distribution has; None for any other."""
        if (place := _PROBABILITIES.get(kind(distribution))) is not None:
            return self._densities.example.shape(distribution.owner.inputs[place])[-1]
        return 2 if kind(distribution) == "BernoulliRV" else None

    def _start(self, initvals: dict[Any, Any] | None) -> Arrays:
        """The unconstrained starting point for the ``initvals`` that the user gave one chain."""
        named = {getattr(key, "name", key): value for key, value in (initvals or {}).items()}
        return make_initial_point_fn(model=self._model, overrides=named)(0)

    @cached_property
    def _forecasts(self) -> Forecasts:
        return self._forecasts_of(self._graphs)

    def _forecasts_of(self, graphs: ModelGraphs) -> Forecasts:
        return Forecasts(graphs, self._layout, self._near_typical(graphs, 1, 0))

    def _near_typical(self, graphs: ModelGraphs, n_draws: int, jitter: float) -> BatchedValues:
        """Seeded points whose continuous parameters are within ``jitter`` of the typical point."""
        rng, points = np.random.default_rng(0), {}
        for name, value in self._densities.typical.items():
            size = jitter if value.dtype.kind == "f" else 0
            points[name] = value + rng.uniform(-size, size, (n_draws, *value.shape))
        return graphs.given(points)

    @cached_property
    def _lags_or_refusal(self) -> lags.Lags | str:
        if self._call is None:
            return lags.in_built_model(self._graphs, self._layout) or lags.UNTRACEABLE
        return lags.in_function(self._call, self._graphs, self._layout, self._forecasts_agree)

    @property
    def _lags(self) -> lags.Lags | None:
        """Where the model uses earlier values of y; None if that cannot be found."""
        return None if isinstance(self._lags_or_refusal, str) else self._lags_or_refusal

    @cached_property
    def _forecasts_with_lags(self) -> Forecasts:
        """Forecasts from the graphs in which each draw can be given its own y."""
        assert self._lags is not None
        same = self._lags.graphs is self._graphs
        return self._forecasts if same else self._forecasts_of(self._lags.graphs)

    def _forecasts_agree(self, found: lags.Lags, y: np.ndarray, rebuilt: ModelGraphs) -> bool:
        """Whether putting ``y`` into ``found`` forecasts as does the model ``rebuilt`` on that y.

        Both draw the last row with the same random numbers, so they may differ only by rounding.
        """
        n_rows, own_y = self._layout.n_rows, np.repeat(y[None], _N_TRIED_DRAWS, axis=0)
        for entry in (target.entry(n_rows - 1, n_rows) for target in self._layout.target):
            mine, theirs = [
                self._forecasts_of(one).draw(
                    self._near_typical(one, len(own_y), 0.5), entry, 0, data
                )
                for one, data in [(found.graphs, found.data(own_y)), (rebuilt, {})]
            ]
            if not np.allclose(mine, theirs, 1e-6, 1e-9, equal_nan=True):
                return False
        return True


def _n_draws(points: Arrays) -> int:
    return len(next(iter(points.values())))
