"""Ordering a tape's operations by the first row that needs them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sklfo.adapters._states.tape import CannotStep, Operation, Tape

_MAX_STATE_SIZE = 256


class Draw(NamedTuple):
    """An operation that draws values, unless they are known: states, or y at one row."""

    operation: Operation
    row: int | None = None  # of y


@dataclass
class Schedule:
    steps: list[list[Operation | Draw]]  # for each row, in an order that can be run
    expired: list[list[int]]  # for each row, the cells that no later row needs
    first_rows: np.ndarray  # for each cell, the row that makes it; the row count if none does
    last_rows: np.ndarray


def make_schedule(
    work: Sequence[Operation | Draw], roots: Sequence[Sequence[int]], n_cells: int
) -> Schedule:
    """``roots`` are the cells that each row must have. Cells without an operation are given."""
    n_rows = len(roots)
    makers = {cell: one for one in work for cell in operation_of(one).outputs}
    first, last = [n_rows] * n_cells, [-1] * n_cells
    steps: list[list[Operation | Draw]] = [[] for _ in roots]
    for row, cells in enumerate(roots):
        pending, opened = list(cells), set[int]()
        while pending:
            cell = pending[-1]
            last[cell], maker = row, makers.get(cell)
            if maker is None or first[cell] < n_rows:
                pending.pop()
                continue
            inputs = operation_of(maker).inputs
            waiting = [one for one in inputs if first[one] == n_rows and one in makers]
            if waiting and cell in opened:
                raise CannotStep("a value's distribution depends on that value")
            opened.add(cell)
            pending += waiting
            if not waiting:
                for one in inputs:
                    last[one] = row
                for one in operation_of(maker).outputs:
                    first[one], last[one] = row, row
                steps[row].append(maker)
    expired: list[list[int]] = [[] for _ in roots]
    for cell in np.flatnonzero(np.array(last) >= 0).tolist():
        expired[last[cell]].append(cell)
    schedule = Schedule(steps, expired, np.array(first), np.array(last))
    _require_small_steps(schedule)
    return schedule


def without_own_values(tape: Tape, draws: list[Draw], ids: np.ndarray, y: np.ndarray) -> list[Draw]:
    """A draw of y that reads its own value gets the real one, by copies of the operations between.

    Kalman filters ask whether it is missing, and a mean may be written as y minus its error.
    """
    makers = {cell: one for one in tape.operations for cell in one.outputs}
    latest = {cell: row for row, cells in enumerate(ids.tolist()) for cell in cells}
    for one in tape.operations:
        latest.update(dict.fromkeys(one.outputs, max(latest.get(c, -1) for c in one.inputs)))

    def rewired(one: Operation, row: int, copies: dict[int, int]) -> Operation:
        for cell in one.inputs:
            if latest.get(cell) == row and cell in makers and cell not in copies:
                maker = rewired(makers[cell], row, copies)
                outputs = tape.new((len(maker.outputs),)).ids.tolist()
                copies.update(zip(maker.outputs, outputs, strict=True))
                tape.operations.append(maker._replace(outputs=outputs))
        swap = np.vectorize(lambda cell: copies.get(cell, cell), [int])
        blocks = one.blocks and [swap(block) for block in one.blocks]
        return one._replace(inputs=swap(one.inputs).tolist(), blocks=blocks)

    def freed(draw: Draw) -> Draw:
        one, row = draw
        if row is None or row not in map(latest.get, one.inputs):
            return draw
        real = dict(zip(ids[row].tolist(), tape.lift(y[row]).ids.tolist(), strict=True))
        return Draw(rewired(one, row, {cell: real[cell] for cell in one.outputs}), row)

    return [freed(draw) for draw in draws]


def operation_of(work: Operation | Draw) -> Operation:
    return work.operation if isinstance(work, Draw) else work


def _require_small_steps(schedule: Schedule) -> None:
    random: set[int] = set()
    n_drawn = []
    for row, step in enumerate(schedule.steps):
        n_drawn.append(0)
        for work in step:
            operation = operation_of(work)
            if isinstance(work, Draw) and work.row is not None and work.row > row:
                raise CannotStep("an operation takes in all of y at once")
            is_state = isinstance(work, Draw) and work.row is None
            n_drawn[-1] += is_state * len(operation.outputs)
            if is_state or not random.isdisjoint(operation.inputs):
                random.update(operation.outputs)
        random.difference_update(schedule.expired[row])
        if len(random) > _MAX_STATE_SIZE:
            raise CannotStep(f"a row depends on more than {_MAX_STATE_SIZE} earlier values")
    if sum(n_drawn) == max(n_drawn) > 0:
        raise CannotStep("one row depends on all of them")
