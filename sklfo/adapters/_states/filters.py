"""One fit's particle filters, carried along the series."""

import numpy as np

from sklfo._numerics.particles import Particles, one_particle, resampled, seed_of, weighted
from sklfo.adapters._states.stepper import Stepper

_ROWS_PER_MARK = 16


class Filters:
    """Rows are the model's own. Requests that move forward cost one pass in all."""

    def __init__(
        self, stepper: Stepper, constrained: dict[str, np.ndarray], origin: int, n_particles: int
    ) -> None:
        self._stepper, self._origin = stepper, origin
        self._shape = len(next(iter(constrained.values()))), n_particles
        state = stepper.start(constrained, origin)
        seed = seed_of([values.reshape(len(values), -1)[:, 0] for values in constrained.values()])
        self._start = self._ahead = self._behind = Particles(state, None, origin, seed)
        self._columns: list[np.ndarray] = []
        self._marks = [self._start]

    def log_densities(self, start: int, stop: int, hidden: np.ndarray) -> np.ndarray:
        """Shape ``(n_draws, stop - start)``: each row given those before it that are not hidden."""
        if len(hidden):
            return self._hiding(hidden, start, stop)
        while self._ahead.row < stop:
            self._ahead, column = self._step(self._ahead)
            self._columns.append(column)
        return self._side_by_side(self._columns[start - self._origin : stop - self._origin])

    def _hiding(self, hidden: np.ndarray, start: int, stop: int) -> np.ndarray:
        particles, columns = self._at(min(start, int(hidden.min()))), []
        while particles.row < stop:
            particles, column = self._step(particles, seen=particles.row not in hidden)
            columns.append(column)
        return self._side_by_side(columns[len(columns) - (stop - start) :])

    def paths(self, start: int, stop: int, seed: int) -> np.ndarray:
        rng = np.random.default_rng(seed)
        state, paths = one_particle(self._at(start), rng), []
        for row in range(start, stop):
            state, drawn = self._stepper.step(state, row, (self._shape[0], 1), rng, seen=False)
            paths.append(drawn)
        return np.stack(paths, axis=1).astype(float)

    def _at(self, row: int) -> Particles:
        """The filters are run a second time, since keeping every row's would take much memory."""
        if self._behind.row > row:
            self._behind = next(mark for mark in reversed(self._marks) if mark.row <= row)
        while self._behind.row < row:
            self._behind = self._step(self._behind)[0]
            if self._shape[1] == 1 and self._behind.row == self._marks[-1].row + _ROWS_PER_MARK:
                self._marks.append(self._behind)
        return self._behind

    def _step(self, particles: Particles, seen: bool = True) -> tuple[Particles, np.ndarray]:
        particles, rng = resampled(particles)
        state, found = self._stepper.step(particles.state, particles.row, self._shape, rng, seen)
        return weighted(particles, state, found if seen else np.zeros(self._shape))

    def _side_by_side(self, columns: list[np.ndarray]) -> np.ndarray:
        return np.reshape(columns, (len(columns), self._shape[0])).T.copy()
