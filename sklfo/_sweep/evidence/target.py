"""The unnormalised posteriors that draws are moved between. Their integrals are the evidences."""

from typing import NamedTuple

import numpy as np

from sklfo._estimator.posterior import Posterior


class Target(NamedTuple):
    """The prior times the likelihood of steps ``start`` to ``stop``, and perhaps of a block."""

    start: int
    stop: int
    block: tuple[int, int] | None = None  # scored steps, given those before ``stop``
    row: int | None = None  # if only this row counts, of a block that is one step

    @property
    def end(self) -> int:
        return self.stop if self.block is None else self.block[1]

    def shared_with(self, other: "Target", posterior: Posterior) -> np.ndarray:
        """The log likelihood of the steps that both have."""
        return posterior.total(max(self.start, other.start), min(self.stop, other.stop))

    def beyond(self, other: "Target", posterior: Posterior) -> np.ndarray:
        """The rest of this one's log likelihood."""
        values = posterior.total(self.start, min(self.stop, other.start))
        values += posterior.total(max(self.start, other.stop), self.stop)
        if self.block is None:
            return values
        if self.row is None:
            return values + posterior.block(self.stop, *self.block)
        return values + posterior.step_rows(self.stop, self.block[0])[self.row]
