"""Reading a built model over dates and series, given the long table that it came from.

The model is lined up with the wide form of y, which has a row for each date and a column for each
series. :class:`LongTableModel` then translates between the table's rows and those cells.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, fields
from functools import cached_property

import numpy as np

from sklfo._checks import counted
from sklfo.adapters._base.chains import Chains, Sampling
from sklfo.adapters._base.rows import Rows
from sklfo.adapters._base.view import SeriesView
from sklfo.adapters._program.aligned import AlignedModel
from sklfo.adapters._program.aligning.cells import Cells, possible_cells
from sklfo.adapters._program.aligning.target import TermsByName
from sklfo.adapters._program.backend.interface import Arrays, Refusal, RowVariable

PIVOT = "pivot y to a row for each date and a column for each series, in the model's order"
_SPLIT_DATE = (
    "The model observes several series for each date, so the rows of a date must be fitted and "
    "predicted together, and after those of earlier dates. Pass their dates as groups=."
)
_UNKNOWN_ORDER = (
    "The model cannot tell which series these rows belong to, since its training rows do not list "
    "the series in one order at every date. Sort the table by date and series."
)


@dataclass(kw_only=True)
class LongTableModel(AlignedModel):
    """The ``wide`` model, with methods that count the rows of the long table.

    The cells of the model's later dates follow those rows, so that every date is counted.
    """

    wide: AlignedModel
    cells: Cells
    n_placed: int  # how many of the cells are known to be in the order of the user's rows
    _rows_before: np.ndarray = field(init=False)  # for each date, and for the end

    def __post_init__(self) -> None:
        self._rows_before = np.append(0, np.cumsum(np.bincount(self.cells.dates)))

    @property
    def n_rows(self) -> int:
        return len(self.cells.dates)

    @cached_property
    def log_jacobians(self) -> np.ndarray:
        return self._in_cells(self.log_jacobians_by_value)

    def has_rows(self, start: int, stop: int, *, counting_masked: bool) -> bool:
        dates = self.cells.dates[start:stop]
        return self.wide.has_rows(dates.min(), dates.max() + 1, counting_masked=counting_masked)

    def require_terms(self, y: np.ndarray, first: int) -> None:
        cells = self._cells_of(0, len(y))
        self.wide.require_terms(cells.widened(y), self._date_at(first))

    def holds(self, y: np.ndarray, first: int) -> bool:
        return not len(y) or self.wide.holds(self._cells_of(first, first + len(y)).widened(y), 0)

    def sample(self, first: int, stop: int, sampling: Sampling, seed: int) -> Chains:
        return self.wide.sample(self._date_at(first), self._date_at(stop), sampling, seed)

    @cached_property
    def draw_obstacle(self) -> str | None:
        return self.wide.draw_obstacle

    def apart(self, rows: range) -> bool:
        # All series of a date come from one draw of the model, which sees only earlier dates.
        return bool(np.ptp(self.cells.dates[rows.start : rows.stop]) == 0)

    def paths(self, points: Arrays, start: int, stop: int, seed: int, *, lags: bool) -> np.ndarray:
        if stop > self.n_placed:
            raise ValueError(_UNKNOWN_ORDER)
        dates, columns, _ = self._cells_of(start, stop)
        wide = self.wide.paths(points, dates.min(), dates.max() + 1, seed, lags=lags)
        return wide[:, dates - dates.min(), columns]

    def _by_row(
        self, variables: Sequence[RowVariable], entries: Arrays, n_draws: int
    ) -> np.ndarray:
        if variables != self.layout.target:  # the side terms of a date come with its last row
            totals, last_rows = np.zeros((n_draws, self.n_rows)), self._rows_before[1:] - 1
            totals[:, last_rows] = self.wide._by_row(variables, entries, n_draws)
            return totals
        values = np.zeros((n_draws, self.layout.n_rows, self.cells.width))
        for match in self.matches:
            rows = match.variable.row_numbers(self.layout.n_rows)
            values[:, rows[:, None], match.columns] += match.variable.gather(entries, n_leading=1)
        return self._in_cells(values)

    def _in_cells(self, values: np.ndarray) -> np.ndarray:
        """For each row, its cell of an array that ends in the model's dates and series."""
        dates = self.cells.dates + self.offset  # negative where the table starts before the model
        return np.where(dates >= 0, values[..., dates.clip(0), self.cells.columns], 0)

    def _cells_of(self, start: int, stop: int) -> Cells:
        dates, columns, width = self.cells
        return Cells(dates[start:stop], columns[start:stop], width)

    def _date_at(self, row: int) -> int:
        """The number of dates before this row, which must not divide the rows of any date."""
        date = int(np.searchsorted(self._rows_before, row))
        if self._rows_before[date] != row or (self.cells.dates[:row] >= date).any():
            raise Refusal(_SPLIT_DATE)
        return date


def read_long_table(
    view: SeriesView, terms: TermsByName, read_wide: Callable[[SeriesView], AlignedModel | None]
) -> LongTableModel | None:
    """The model, lined up with the view's flat y; None if that fills none of its arrays.

    ``read_wide`` lines it up with a wide y, and gives None if no term observes that.
    """
    found = None
    for observed in _grids(terms):
        for cells in possible_cells(view, observed):
            y = cells.widened(view.rows.y)
            n_known = int(cells.dates[: view.n_known].max(initial=-1)) + 1
            rows = Rows(np.empty((len(y), 0)), y, has_features=False)
            # The values also match if the series are taken for the dates. But the true dates rise.
            dates_rise = (np.diff(cells.dates) >= 0).all()
            if (dates_rise or not found) and (
                wide := read_wide(SeriesView(rows, view.run, n_known))
            ):
                found = wide, cells
                if dates_rise:
                    return _on_long_rows(*found, view)
    return _on_long_rows(*found, view) if found else None


def _grids(terms: TermsByName) -> Iterator[np.ndarray]:
    """Each array that a term observes, with each of its axes in turn taken for the dates."""
    for observed in (term.observed for term in terms.values() if term.observed is not None):
        for axis in np.argsort(np.negative(observed.shape), kind="stable"):
            if 1 < observed.shape[axis] < observed.size:
                yield np.moveaxis(observed, axis, 0).reshape(observed.shape[axis], -1).astype(float)


def _on_long_rows(wide: AlignedModel, cells: Cells, view: SeriesView) -> LongTableModel:
    for match in wide.matches:
        term = wide.evaluated.terms[match.name]
        if term.log_density.size != match.variable.length * len(match.columns):
            raise Refusal(
                f"{match.name!r} has one joint density for the series of a date, which cannot be "
                f"shared out between their rows. Leave out groups=, and {PIVOT}."
            )
    later = np.arange(cells.dates.max() + 1, wide.n_rows)
    # Later rows are taken to list the series as every date so far does, if all do so alike.
    order, n_rows = cells.columns[: cells.width], len(cells.dates)
    is_regular = np.array_equal(cells.columns, np.tile(order, cells.dates.max() + 1))
    is_regular &= len(set(order)) == cells.width and bool((np.diff(cells.dates) >= 0).all())
    every = Cells(
        np.append(cells.dates, later.repeat(cells.width)),
        np.append(cells.columns, np.tile(order if is_regular else range(cells.width), len(later))),
        cells.width,
    )
    shared = {one.name: getattr(wide, one.name) for one in fields(wide)}
    model = LongTableModel(
        **shared, wide=wide, cells=every, n_placed=len(every.dates) if is_regular else n_rows
    )
    steps = np.arange(n_rows) if view.steps is None else view.steps
    later_steps = np.flatnonzero(np.diff(steps[view.n_known :])) + view.n_known + 1
    for row in (view.first_row, view.n_known, *later_steps):
        model._date_at(row)
    if n_absent := (cells.dates.max() + 1) * cells.width - n_rows:
        note = f"The table lacks {counted(n_absent, 'pair')} of date and series, which no fit saw."
        model.reading_notes = [*model.reading_notes, note]
    return model
