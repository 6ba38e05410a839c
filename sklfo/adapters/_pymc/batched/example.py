"""A graph's values at one point."""

import numpy as np
from pytensor.graph.basic import Variable

from sklfo.adapters._pymc.batched.interpreter import Noise, Plan, Values


class Example:
    """Any variable's value at one point, from which shapes and indices are read."""

    def __init__(self, given: Values) -> None:
        self._values, self._noise = dict(given), Noise(np.random.default_rng(0), 1)

    def __call__(self, variable: Variable) -> np.ndarray:
        if self._values.get(variable, [None])[0] is None:  # also a scan's output that was unread
            self._values.pop(variable, None)
            self.include([variable])
        values = self._values[variable]
        return values[0, ...] if isinstance(values, np.ndarray) else values[0]

    def include(self, outputs: list[Variable]) -> None:
        known = {v: x for v, x in self._values.items() if x[0] is not None}
        self._values |= Plan(outputs, known).trace(known, self._noise)

    def shape(self, variable: Variable) -> tuple[int, ...]:
        return np.shape(self(variable))
