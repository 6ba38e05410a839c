"""Turning a replayed generative graph into one function that draws any of its entries."""

from typing import NamedTuple

import numpy as np

from sklfo.adapters._pymc.batched.interpreter import Noise
from sklfo.adapters._pymc.unrolling import Replay
from sklfo.adapters._states.tape import Cells, Conditional, Operation


class _Recipe(NamedTuple):
    """The operations between random numbers and an entry, and the other cells that they read."""

    places: list[int]  # on the tape
    inputs: list[int]
    outputs: np.ndarray


def conditional(replay: Replay, drawn: Cells, n_axes: int) -> Conditional:
    """Entries are drawn one by one on up to ``n_axes`` axes, as far as they share no noise."""
    tape, makers = replay.tape, dict[int, int]()
    for place in range(min(replay.random_operations, default=0), len(tape.operations)):
        operation = tape.operations[place]
        if place in replay.random_operations or not makers.keys().isdisjoint(operation.inputs):
            makers.update(dict.fromkeys(operation.outputs, place))
    for batch in (drawn.shape[:n] for n in range(n_axes, -1, -1)):
        recipes = [
            _recipe(tape.operations, makers, drawn[index].ids) for index in np.ndindex(batch)
        ]
        noises = [p for recipe in recipes for p in recipe.places if p in replay.random_operations]
        if len(set(noises)) == len(noises):
            break
    filler = int(tape.lift(np.zeros(())).ids)
    inputs = np.full((len(recipes), max(1, *(len(one.inputs) for one in recipes))), filler)
    for row, recipe in zip(inputs, recipes, strict=True):
        row[: len(recipe.inputs)] = recipe.inputs

    def sample(rng: np.random.Generator, numbers: np.ndarray, values: np.ndarray) -> np.ndarray:
        found = np.empty((len(numbers), *drawn.shape[len(batch) :]))
        same = (numbers == numbers[0]).all()
        for number in numbers[:1] if same else np.unique(numbers):
            own = slice(None) if same else numbers == number
            replay.noise = Noise(rng, len(values[own]))
            found[own] = _follow(recipes[int(number)], tape.operations, values[own])
        return found

    numbers = np.arange(len(recipes)).reshape(batch)
    return Conditional(sample, [numbers, Cells(inputs.reshape(*batch, -1))], batch)


def _recipe(operations: list[Operation], makers: dict[int, int], outputs: np.ndarray) -> _Recipe:
    places, inputs, pending = set(), set(), outputs.ravel().tolist()
    while pending:
        cell = pending.pop()
        if cell not in makers:
            inputs.add(cell)
        elif makers[cell] not in places:
            places.add(makers[cell])
            pending += operations[makers[cell]].inputs
    return _Recipe(sorted(places), sorted(inputs), outputs)


def _follow(recipe: _Recipe, operations: list[Operation], inputs: np.ndarray) -> np.ndarray:
    n_draws, values = len(inputs), dict(zip(recipe.inputs, inputs.T, strict=False))

    def stacked(ids: np.ndarray) -> np.ndarray:
        columns = [values[cell] for cell in np.ravel(ids).tolist()]
        return np.stack(columns, axis=1).reshape(n_draws, *np.shape(ids))

    for operation in (operations[place] for place in recipe.places):
        if operation.blocks is None:
            found = [operation.function(*(values[cell] for cell in operation.inputs))]
        else:
            blocks = operation.function(*map(stacked, operation.blocks))
            found = [column for one in blocks for column in np.reshape(one, (n_draws, -1)).T]
        values.update(zip(operation.outputs, found, strict=True))
    return stacked(recipe.outputs)
