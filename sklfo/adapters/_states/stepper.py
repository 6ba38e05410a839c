"""Running an unrolled model row by row, for many draws and particles at once."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from sklfo.adapters._states.schedule import Draw, Schedule, operation_of
from sklfo.adapters._states.tape import Operation, Tape

Values = dict[int, np.ndarray]  # by cell, of shape (n_draws, n_particles) or (n_draws, 1)


class Stepper:
    def __init__(
        self,
        tape: Tape,
        schedule: Schedule,
        densities: Sequence[Sequence[int]],
        y_cells: np.ndarray,
        y: np.ndarray,
    ) -> None:
        """``densities`` are the cells that add up to each row's log density."""
        self._schedule, self._densities, self._y_cells = schedule, densities, y_cells
        self._variables = {name: cells.ids for name, cells in tape.variables.items()}
        self._constants = tape.constants
        self._y = dict(zip(y_cells.ravel().tolist(), y.ravel(), strict=True))

    def start(self, constrained: dict[str, np.ndarray], origin: int) -> Values:
        """The values that rows from ``origin`` on need of a fit's parameters and states."""
        first, last = self._schedule.first_rows, self._schedule.last_rows
        never = len(self._densities)
        values: Values = {}
        for name, ids in self._variables.items():
            columns, cells = constrained[name].reshape(-1, ids.size).T, ids.ravel()
            fitted = (last[cells] >= 0) & ((first[cells] < origin) | (first[cells] == never))
            values |= {int(cells[i]): columns[i][:, None] for i in np.flatnonzero(fitted)}
        n_draws = len(next(iter(constrained.values())))

        needed = set(np.flatnonzero((first < origin) & (last >= origin)).tolist())
        earlier: list[list[Operation | Draw]] = []
        for step in reversed(self._schedule.steps[:origin]):
            earlier.append([])
            for work in reversed(step):
                if not needed.isdisjoint(operation_of(work).outputs):
                    earlier[-1].append(work)
                    needed.update(() if isinstance(work, Draw) else work.inputs)
        for row, step in enumerate(reversed(earlier)):
            for work in reversed(step):
                if not isinstance(work, Draw):
                    self._run(work, values, n_draws)
                elif work.row is not None:
                    self._observe(work.operation, values, n_draws)
            self._forget(values, row)
        return values

    def step(
        self, before: Values, row: int, shape: tuple[int, int], rng: np.random.Generator, seen: bool
    ) -> tuple[Values, np.ndarray]:
        """The values after this row. If it is ``seen``, its log density too; else a draw of it."""
        values = dict(before)
        for work in self._schedule.steps[row]:
            if not isinstance(work, Draw):
                self._run(work, values, shape[0])
            elif seen and work.row is not None:
                self._observe(work.operation, values, shape[0])
            else:
                self._run_block(work.operation, values, shape, rng)
        if seen:
            total = sum((self._get(values, cell) for cell in self._densities[row]), np.zeros(shape))
            found = np.where(np.isnan(total), -np.inf, total)
        else:
            found = self._stacked(self._y_cells[row], values, shape)
        self._forget(values, row)
        return values, found

    def _get(self, values: Values, cell: int) -> Any:
        return values[cell] if cell in values else self._constants[cell]

    def _observe(self, operation: Operation, values: Values, n_draws: int) -> None:
        values |= {cell: np.full((n_draws, 1), self._y[cell]) for cell in operation.outputs}

    def _forget(self, values: Values, row: int) -> None:
        for cell in self._schedule.expired[row]:
            values.pop(cell, None)

    def _run(self, operation: Operation, values: Values, n_draws: int) -> None:
        inputs = [self._get(values, cell) for cell in operation.inputs]
        if operation.blocks is not None:
            width = max((np.shape(one)[1] for one in inputs if np.ndim(one)), default=1)
            self._run_block(operation, values, (n_draws, width))
            return
        with np.errstate(all="ignore"):
            found = np.asarray(operation.function(*inputs))
        values[operation.outputs[0]] = found if found.ndim else np.full((n_draws, 1), found)

    def _run_block(
        self, operation: Operation, values: Values, shape: tuple[int, int], *rng: Any
    ) -> None:
        function: Callable[..., Sequence[Any]] = operation.function
        with np.errstate(all="ignore"):
            blocks = [self._stacked(ids, values, shape) for ids in operation.blocks or ()]
            outputs = function(*rng, *blocks)
        columns = (c for one in outputs for c in np.reshape(one, (shape[0] * shape[1], -1)).T)
        values |= {c: v.reshape(shape) for c, v in zip(operation.outputs, columns, strict=True)}

    def _stacked(self, ids: np.ndarray, values: Values, shape: tuple[int, int]) -> np.ndarray:
        parts = [np.broadcast_to(self._get(values, cell), shape) for cell in np.ravel(ids).tolist()]
        return np.stack(parts, axis=-1).reshape(shape[0] * shape[1], *np.shape(ids))
