"""A model's latent states: putting it on a tape, and keeping the future out of a fit."""

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from sklfo.adapters._program.backend import Layout
from sklfo.adapters._pymc.batched.interpreter import Noise, Plan
from sklfo.adapters._pymc.conditionals import conditional
from sklfo.adapters._pymc.densities import Densities
from sklfo.adapters._pymc.graphs import ModelGraphs, Random
from sklfo.adapters._pymc.lags import Lags
from sklfo.adapters._pymc.traversal import copied, in_order
from sklfo.adapters._pymc.unrolling import Known, Replay
from sklfo.adapters._states.tape import CannotStep, Cells, Tape, Unrolled

_N_TRIED_DRAWS = 50


def unroll_model(
    tape: Tape,
    graphs: ModelGraphs,
    densities: Densities,
    layout: Layout,
    lags: tuple[Lags, Cells] | None,
) -> Unrolled:
    replay, example, terms = Replay(tape), densities.example, densities.terms
    for strand in layout.target:
        split = graphs.observed[strand.names[0]].split
        if split and split.axis == strand.axis and not split.stepwise:
            raise CannotStep("each row of y needs all the earlier ones")
    known: Known = {}
    for name, variable in graphs.inputs.items():
        free = graphs.parameters[name]
        cells = tape.variable(free.name, example.shape(free.value))
        own, unconstrained = graphs.unconstrained(name)
        known[own] = known[free.value] = cells
        known[variable] = replay.run([unconstrained], known)[0]

    source, same = graphs, {}
    if lags is not None:
        source = lags[0].graphs
        same = {variable: graphs.inputs[name] for name, variable in source.inputs.items()}
        data = lags[0].cells(tape, lags[1])
        known = {v: known[v] for v in known if v.owner is None} | data
        terms = terms | {
            name: densities.refined(*copied([*source.observed[name].density_of(data)], dict(same)))
            for name in layout.rows
            if name in source.observed and layout.growing
        }

    def replayed(variable: Random, forecast: Variable | None) -> Cells:
        if forecast is None:
            raise CannotStep(f"the entries of {variable.name!r} are linked in an unknown way")
        (forecast,) = copied([forecast], dict(same))
        try:
            example(forecast)
        except NotImplementedError:
            raise CannotStep(f"no values of {variable.name!r} can be drawn") from None
        return tape.lift(replay.run([forecast], known)[0])

    states, observed = {}, {}
    for name in layout.growing:
        state, prior = source.parameters[name], state_prior(graphs, densities, name)
        drawn = replayed(state, state.forecast(_time_axis(state)))
        _require_free_range(graphs, densities, name)
        states[state.name] = conditional(replay, drawn, _n_axes(graphs, densities, name, prior))
    for strand in layout.target:
        n_axes = 0 if strand.axis is None else strand.axis + 1
        for name in strand.names:
            variable = source.observed[name]
            observed[name] = conditional(
                replay, replayed(variable, variable.forecast(strand.axis)), n_axes
            )
            if len(observed[name].batch_shape) < n_axes:
                raise CannotStep(f"the rows of {name!r} cannot be drawn one at a time")

    by_row = {name: replay.run([terms[name]], known)[0] for name in layout.rows if layout.growing}
    others = [density for name, density in terms.items() if name not in layout.rows]
    others += [prior for name, prior in densities.priors.items() if name not in layout.growing]
    growing = {graphs.inputs[name] for name in layout.growing}
    on_states = [density for density in others if not growing.isdisjoint(in_order([density]))]
    return Unrolled(by_row, replay.run(on_states, known), states, observed)


def state_prior(graphs: ModelGraphs, densities: Densities, name: str) -> Variable:
    """Each entry's log density given the earlier ones, if it can be had."""
    state = graphs.parameters[name]
    split = state.split if name == state.name and _time_axis(state) is not None else None
    if split is None or split.log_density is None:
        return densities.checked(densities.priors[name])
    return densities.checked(split.log_density)


def without_future(
    graphs: ModelGraphs, densities: Densities, name: str, first_rows: np.ndarray, stop: Variable
) -> tuple[Variable, Variable, Variable]:
    """For a fit that ends at ``stop``: a state's log prior, that of its idle entries, its value.

    The place of an entry that the fit does not need is held by a standard normal that touches
    nothing. Left in, a centred walk's future would make its scale mix very badly.
    """
    value, typical = graphs.inputs[name], densities.typical[name]
    prior, needed = state_prior(graphs, densities, name), pt.constant(first_rows) < stop

    def spread(like: Variable) -> Variable:
        return pt.shape_padright(needed, like.type.ndim - first_rows.ndim)

    idle = pt.switch(spread(value), 0, -0.5 * (value - typical) ** 2).sum()
    return pt.switch(spread(prior), prior, 0).sum(), idle, pt.switch(spread(value), value, typical)


def _time_axis(state: Random) -> int | None:
    """A multivariate normal is drawn whole: its conditionals need every entry."""
    return state.split.axis if state.split and state.split.stepwise else None


def _n_axes(graphs: ModelGraphs, densities: Densities, name: str, prior: Variable) -> int:
    """How many leading axes the state shares with its log density and its unconstrained form."""
    variables = (prior, graphs.inputs[name], graphs.parameters[name].value)
    sizes = zip(*map(densities.example.shape, variables), strict=False)
    return [*(len(set(three)) == 1 for three in sizes), False].index(False)


def _require_free_range(graphs: ModelGraphs, densities: Densities, name: str) -> None:
    """A transform may confine a variable, as ``ordered`` does, in a way that draws would ignore."""
    state = graphs.parameters[name]
    if name == state.name:
        return
    own, unconstrained = graphs.unconstrained(name)
    given = graphs.given({key: value[None] for key, value in densities.typical.items()})
    plan = Plan(copied([unconstrained], {own: state.distribution}))
    noise = Noise(np.random.default_rng(0), _N_TRIED_DRAWS)
    if not state.value.type.dtype.startswith("float") or np.isnan(plan(given, noise)[0]).any():
        raise CannotStep(f"the transform of {state.name!r} confines it")
