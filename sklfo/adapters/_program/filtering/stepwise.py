"""Running a model row by row: to filter its latent states, and to simulate its lags."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from sklfo._runtime.capture import recorded_warnings
from sklfo.adapters._program.aligning.row_variables import named
from sklfo.adapters._program.aligning.target import Match
from sklfo.adapters._program.backend.interface import Layout, Program, RowVariable
from sklfo.adapters._program.backend.tape import (
    CannotStep,
    Conditional,
    Tape,
    TracedArray,
    block_operation,
)
from sklfo.adapters._program.filtering.schedule import Draw, make_schedule, without_own_values
from sklfo.adapters._program.filtering.stepper import Stepper


class StepwiseModel:
    """A model's :class:`Stepper`, which is made on first use, or the reason why it has none.

    Without a stepper, each fit also samples the future states, which follow their prior. Lags are
    then simulated by running the whole model again for each row.
    """

    def __init__(
        self,
        program: Program,
        layout: Layout,
        matches: Sequence[Match],
        y: np.ndarray,
        lags: bool,
        obstacle: str = "",
    ) -> None:
        """``y`` and ``matches`` are on the scale on which ``Program.draw`` takes its y.

        ``lags`` says whether a row may depend on earlier values of y. ``obstacle`` is a clause that
        says why the model must not be stepped, if the caller knows of a reason.
        """
        self._program, self._layout, self._matches = program, layout, matches
        self._y, self._lags = y, lags
        self.names = named(layout.growing)
        self._obstacle = obstacle

    @cached_property
    def stepper(self) -> Stepper | None:
        """The unrolled model; None if it cannot be stepped forward, and :meth:`note` says why."""
        if self._obstacle:
            return None
        try:
            with recorded_warnings():
                return self._unroll()
        except CannotStep as obstacle:
            self._obstacle = str(obstacle)
            return None

    def note(self) -> str:
        """Tell the user where the future values of the states came from."""
        if self.stepper is not None:
            return f"Future values of {self.names} came from a particle filter for each draw."
        return (
            f"Future values of {self.names} are paths from the prior, one for each draw. No filter "
            f"can be used, since {self._obstacle}."
        )

    def _unroll(self) -> Stepper:
        """Replay the model on a tape, add the draws of states and y, and schedule it all by row."""
        layout, tape = self._layout, Tape()
        if layout.side and layout.growing:
            raise CannotStep("other data arrive with each row")
        if any(match.residual or match.potential for match in self._matches):
            raise CannotStep("y is observed only through a residual or a potential")
        if not all(match.curve.inverse for match in self._matches):
            raise CannotStep("y is observed on a curve that has no known inverse")
        if sum(len(match.columns) for match in self._matches) > self._y[:1].size:
            raise CannotStep("several variables observe y")
        traced_y = tape.new(self._y.shape)
        follows_lags = self._lags and self._program.lag_obstacle() is None
        unrolled = self._program.unroll(tape, traced_y if follows_lags else None)

        draws = []
        for name, conditional in unrolled.states.items():
            outputs = TracedArray(tape.variables[name].ids.reshape(*conditional.batch_shape, -1))
            draws += _draws_of_state(tape, conditional, outputs)
        # A missing value is drawn into a scalar of its own, so the model still sees it as missing.
        given = traced_y.ids.reshape(layout.n_rows, -1)
        by_row = np.where(layout.holes, tape.new(given.shape).ids, given)
        densities: list[list[int]] = [[] for _ in by_row]
        for match in self._matches:
            for row in match.variable.row_numbers(layout.n_rows).tolist():
                name, index = _index(match.variable, row, layout.n_rows)
                if layout.growing:
                    ids = tape.lift(unrolled.densities[name][index]).ids
                    is_missing = layout.missing[name][index] if name in layout.missing else False
                    densities[row] += ids[~np.broadcast_to(is_missing, ids.shape)].tolist()
                outputs = TracedArray(by_row[row, list(match.columns)])
                draws.append(_draw_of_y(tape, unrolled.observed[name], index, outputs, match, row))
        # Values of y that nothing draws, such as first rows that only serve as lags, are constants.
        drawn = {scalar for draw in draws for scalar in draw.operation.outputs}
        for ids in (given, by_row):
            values = zip(ids.ravel().tolist(), self._y.ravel(), strict=True)
            tape.constants |= {scalar: value for scalar, value in values if scalar not in drawn}

        draws = without_own_values(tape, draws, by_row, self._y.reshape(by_row.shape))

        roots = [[*own, *y] for own, y in zip(densities, by_row.tolist(), strict=True)]
        # A state that the prior of anything else depends on must be in every fit.
        for value in unrolled.rest if layout.growing else ():
            roots[0] += tape.lift(value).ids.ravel().tolist()
        schedule = make_schedule([*tape.operations, *draws], roots, tape.size)
        # The filter draws future states, so a fit need not sample them.
        self._program.keep_out(
            {
                name: schedule.first_rows[tape.variables[name].ids]
                .reshape(*conditional.batch_shape, -1)
                .min(axis=-1)
                for name, conditional in unrolled.states.items()
            }
        )
        return Stepper(tape, schedule, densities, by_row.reshape(self._y.shape), self._y)


def _index(variable: RowVariable, row: int, n_rows: int) -> tuple[str, tuple[Any, ...]]:
    """The name of the array that holds this row, and the index of the row in it."""
    name, axis, position = variable.entry(row, n_rows)
    return name, (...,) if axis is None else (*[slice(None)] * axis, position, ...)


def _draws_of_state(tape: Tape, conditional: Conditional, outputs: TracedArray) -> list[Draw]:
    """One draw for each entry of the batch, so that each can run at the first row that needs it."""
    parameters = [tape.lift(value) for value in conditional.parameters]

    def sample(*arguments: Any) -> list[np.ndarray]:
        return [conditional.sample(*arguments)]

    return [
        Draw(block_operation(sample, [one[index] for one in parameters], [outputs[index]]))
        for index in np.ndindex(conditional.batch_shape)
    ]


def _draw_of_y(
    tape: Tape,
    conditional: Conditional,
    index: tuple[Any, ...],
    outputs: TracedArray,
    match: Match,
    row: int,
) -> Draw:
    """The draw of one row of an observed variable, taken to the scale of y."""
    batch_shape = np.broadcast_to(0, conditional.batch_shape)[index].shape

    def sample(rng: np.random.Generator, *parameters: np.ndarray) -> list[np.ndarray]:
        flat = [one.reshape(-1, *one.shape[1 + len(batch_shape) :]) for one in parameters]
        drawn = np.reshape(conditional.sample(rng, *flat), (len(parameters[0]), -1))
        return [drawn if match.exact else match.from_observed(drawn)]

    parameters = [tape.lift(value[index]) for value in conditional.parameters]
    return Draw(block_operation(sample, parameters, [outputs]), row)
