"""The scores of some origins, with their diagnostics."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from sklfo._sweep.timetable import Timetable

# Scores with these Monte Carlo variances rest on about 50 draws, and on about 10.
SCARCE_VARIANCE, DIRE_VARIANCE = 0.02, 0.1


class Scores(NamedTuple):
    """Arrays with one entry per origin. Whoever changes some entries does so on a copy."""

    origin: np.ndarray
    elpd: np.ndarray
    pareto_k: np.ndarray
    ess: np.ndarray
    mc_variance: np.ndarray
    moment_matched: np.ndarray
    out_of_reach: np.ndarray  # the observed block lies where hardly any draw predicts
    tempered: np.ndarray

    @classmethod
    def unflagged(cls, origin: np.ndarray, *values: np.ndarray) -> "Scores":
        return cls._make([origin, *values, *np.zeros((3, len(origin)), dtype=bool)])

    @classmethod
    def joined(cls, parts: Iterable["Scores"]) -> "Scores":
        """By ascending origin. If several parts have an origin, the last one's score stands."""
        empty = cls.unflagged(np.zeros(0, dtype=int), *np.zeros((4, 0)))
        columns = cls._make(np.concatenate(one)[::-1] for one in zip(empty, *parts, strict=True))
        return columns.take(np.unique(columns.origin, return_index=True)[1])

    def take(self, rows: slice | np.ndarray) -> "Scores":
        """A copy of these rows."""
        return Scores._make(column[rows].copy() for column in self)

    def copy(self) -> "Scores":
        return self.take(slice(None))

    @property
    def scarce(self) -> np.ndarray:
        return self.mc_variance > SCARCE_VARIANCE

    @property
    def dire(self) -> np.ndarray:
        return (self.mc_variance > DIRE_VARIANCE) | self.out_of_reach

    def by_block(self, timetable: Timetable) -> "Scores":
        """From these ascending scores of single steps, those of the blocks that are complete."""
        first, stop = (np.searchsorted(self.origin, end) for end in timetable.blocks)
        complete = stop - first == timetable.blocks[1] - timetable.blocks[0]
        first, ends = first[complete], np.column_stack([first, stop])[complete].ravel()

        def over_blocks(reduce: np.ufunc, values: np.ndarray) -> np.ndarray:
            return reduce.reduceat(np.append(values, values[:1]), ends)[::2]

        scored = ~np.isnan(self.elpd)
        elpd = over_blocks(np.add, np.where(scored, self.elpd, 0))
        moves = np.cumsum(self.moment_matched)[first]
        return self.take(first)._replace(
            elpd=np.where(over_blocks(np.logical_or, scored), elpd, np.nan),
            mc_variance=over_blocks(np.add, np.where(scored, self.mc_variance, 0)),
            moment_matched=np.diff(moves, prepend=0) > 0,
            out_of_reach=over_blocks(np.logical_or, self.out_of_reach),
            tempered=over_blocks(np.logical_or, self.tempered),
        )
