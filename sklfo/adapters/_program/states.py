"""Running a model row by row: to filter its latent states, and to simulate its lags."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from sklfo._checks import listed
from sklfo._runtime.capture import recorded_warnings
from sklfo.adapters._program.backend import Layout, Program, Strand
from sklfo.adapters._program.target import Match
from sklfo.adapters._states.schedule import Draw, make_schedule, without_own_values
from sklfo.adapters._states.stepper import Stepper
from sklfo.adapters._states.tape import CannotStep, Cells, Conditional, Tape, block_operation


class Steps:
    """If the model cannot be stepped forward, each fit samples its future states' prior."""

    def __init__(
        self, program: Program, layout: Layout, matches: Sequence[Match], y: np.ndarray, lags: bool
    ) -> None:
        """``y`` and ``matches`` are on the scale of ``Program.draw``'s y, which has ``lags``."""
        self._program, self._layout, self._matches = program, layout, matches
        self._y, self._lags = y, lags
        firsts = {strand.names[0]: strand for strand in layout.states}
        later = {name for strand in layout.states for name in strand.names[1:]}
        self.names = listed(
            [repr(n) for n in dict.fromkeys([*firsts, *layout.growing]) if n not in later]
        )
        self._obstacle = ""

    @cached_property
    def stepper(self) -> Stepper | None:
        try:
            with recorded_warnings():
                return self._unroll()
        except CannotStep as obstacle:
            self._obstacle = str(obstacle)
            return None

    def note(self) -> str:
        if self.stepper is not None:
            return f"Future values of {self.names} came from a particle filter for each draw."
        return (
            f"Future values of {self.names} are paths from the prior, one for each draw. No filter "
            f"can be used, since {self._obstacle}."
        )

    def _unroll(self) -> Stepper:
        layout, tape = self._layout, Tape()
        if layout.side and layout.growing:
            raise CannotStep("other data arrive with each row")
        if any(match.residual or match.potential for match in self._matches):
            raise CannotStep("y is observed only through a residual or a potential")
        if not all(match.curve.inverse for match in self._matches):
            raise CannotStep("y is observed on a curve that has no known inverse")
        if sum(len(match.columns) for match in self._matches) > self._y[:1].size:
            raise CannotStep("several variables observe y")
        y_cells = tape.new(self._y.shape)
        follows = self._lags and self._program.lag_obstacle() is None
        unrolled = self._program.unroll(tape, y_cells if follows else None)

        draws = []
        for name, conditional in unrolled.states.items():
            cells = Cells(tape.variables[name].ids.reshape(*conditional.batch_shape, -1))
            draws += _draws(tape, conditional, cells)
        # A missing value is drawn into a cell of its own, so that the model still sees it missing.
        given = y_cells.ids.reshape(layout.n_rows, -1)
        by_row = np.where(layout.gaps, tape.new(given.shape).ids, given)
        densities: list[list[int]] = [[] for _ in by_row]
        for match in self._matches:
            for row in match.strand.row_numbers(layout.n_rows).tolist():
                name, index = _index(match.strand, row, layout.n_rows)
                if layout.growing:
                    ids = tape.lift(unrolled.densities[name][index]).ids
                    gone = layout.missing[name][index] if name in layout.missing else False
                    densities[row] += ids[~np.broadcast_to(gone, ids.shape)].tolist()
                cells = Cells(by_row[row, list(match.columns)])
                draws.append(_draw_of_y(tape, unrolled.observed[name], index, cells, match, row))
        drawn = {cell for draw in draws for cell in draw.operation.outputs}
        for ids in (given, by_row):
            values = zip(ids.ravel().tolist(), self._y.ravel(), strict=True)
            tape.constants |= {cell: value for cell, value in values if cell not in drawn}

        draws = without_own_values(tape, draws, by_row, self._y.reshape(by_row.shape))

        roots = [[*own, *y] for own, y in zip(densities, by_row.tolist(), strict=True)]
        # A state that the prior of anything else depends on must be in every fit.
        for value in unrolled.rest if layout.growing else ():
            roots[0] += tape.lift(value).ids.ravel().tolist()
        schedule = make_schedule([*tape.operations, *draws], roots, tape.size)
        self._program.keep_out(
            {
                name: schedule.first_rows[tape.variables[name].ids]
                .reshape(*conditional.batch_shape, -1)
                .min(axis=-1)
                for name, conditional in unrolled.states.items()
            }
        )
        return Stepper(tape, schedule, densities, by_row.reshape(self._y.shape), self._y)


def _index(strand: Strand, row: int, n_rows: int) -> tuple[str, tuple[Any, ...]]:
    name, axis, position = strand.entry(row, n_rows)
    return name, (...,) if axis is None else (*[slice(None)] * axis, position, ...)


def _draws(tape: Tape, conditional: Conditional, cells: Cells) -> list[Draw]:
    parameters = [tape.lift(value) for value in conditional.parameters]

    def sample(*arguments: Any) -> list[np.ndarray]:
        return [conditional.sample(*arguments)]

    return [
        Draw(block_operation(sample, [one[index] for one in parameters], [cells[index]]))
        for index in np.ndindex(conditional.batch_shape)
    ]


def _draw_of_y(
    tape: Tape,
    conditional: Conditional,
    index: tuple[Any, ...],
    cells: Cells,
    match: Match,
    row: int,
) -> Draw:
    batch_shape = np.broadcast_to(0, conditional.batch_shape)[index].shape

    def sample(rng: np.random.Generator, *parameters: np.ndarray) -> list[np.ndarray]:
        flat = [one.reshape(-1, *one.shape[1 + len(batch_shape) :]) for one in parameters]
        drawn = np.reshape(conditional.sample(rng, *flat), (len(parameters[0]), -1))
        return [drawn if match.exact else match.from_observed(drawn)]

    parameters = [tape.lift(value[index]) for value in conditional.parameters]
    return Draw(block_operation(sample, parameters, [cells]), row)
