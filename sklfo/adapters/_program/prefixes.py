"""The slow ways, for a model that cannot be masked: one program for each length."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from sklfo._runtime.capture import recorded_warnings
from sklfo.adapters._chains import Chains, Sampling
from sklfo.adapters._program.backend import Arrays, Build, Layout, Program

TARGET, SIDE = "target", "side"


class RebuiltForFits:
    """For priors that are taken from y. Only the rows' densities come from the whole series."""

    def __init__(self, build_on: Callable[[int], Build], whole: Program) -> None:
        self._build_on, self._whole = build_on, whole

    def sample(self, rows: range, sampling: Sampling, seed: int) -> Chains:
        assert not rows.start
        program = self._build_on(rows.stop).compile(Layout(rows.stop, {}, target=()))
        # Compiling takes most of the time, so a warm start would save little.
        return program.sample(rows, sampling, seed)._replace(log_density=None)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._whole, name)


class PrefixProgram(RebuiltForFits):
    """A row's density is what the terms gain when the model is built with that row added."""

    def __init__(
        self,
        build_on: Callable[[int], Build],
        lengths: range,
        names: dict[str, Sequence[str]],
        whole: Program,
    ) -> None:
        """The model must build at every one of ``lengths``. ``names`` are the terms by role."""
        super().__init__(build_on, whole)
        self._lengths, self._names = lengths, names
        self._programs: dict[int, Program | None] = {}

    def log_densities(self, points: Arrays) -> tuple[Arrays, np.ndarray]:
        n_rows, n_draws = self._lengths[-1], len(next(iter(points.values())))
        totals = {role: np.zeros((n_draws, n_rows + 1)) for role in self._names}
        for length in range(1, n_rows + 1):
            try:
                program = self._program(length)
                if program is None:
                    continue
                entries, prior = program.log_densities(points)
            except Exception:
                if length in self._lengths:
                    raise
                self._programs[length] = None  # too few rows: they count towards a later one
                continue
            for role, names in self._names.items():
                for name in set(names) & set(entries):
                    totals[role][:, length] += entries[name].reshape(n_draws, -1).sum(axis=1)
        with np.errstate(invalid="ignore"):
            return {
                role: np.where(values[:, :-1] == -np.inf, -np.inf, np.diff(values, axis=1))
                for role, values in totals.items()
            }, prior

    def _program(self, length: int) -> Program | None:
        if length not in self._programs:
            with recorded_warnings():
                build = self._build_on(length)
                present = build.evaluate(build.typical_point()).terms
            listed = (name for names in self._names.values() for name in names)
            rows = {name: np.asarray(length - 1) for name in listed if name in present}
            self._programs[length] = build.compile(Layout(length, rows, target=()))
        return self._programs[length]
