"""Reading a model that the user has built on all rows.

Such a model holds its data, and cannot be built again on others. So its terms are lined up with y
by their lengths and values alone, and the user vouches for any constants that it took from y.
"""

import threading
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from sklfo._checks import listed
from sklfo.adapters._base.view import SeriesView
from sklfo.adapters._program.aligned import AlignedModel
from sklfo.adapters._program.aligning import target as targets
from sklfo.adapters._program.aligning.layouts import (
    density_shapes,
    lay_out,
    require_finite,
    side_note,
)
from sklfo.adapters._program.aligning.row_variables import (
    readings_by_length,
    row_variables_by_length,
)
from sklfo.adapters._program.aligning.target import Match
from sklfo.adapters._program.backend.interface import (
    Build,
    Layout,
    Program,
    Provenance,
    Refusal,
    RowVariable,
)
from sklfo.adapters._program.filtering.stepwise import StepwiseModel
from sklfo.adapters._program.reading.long_table import PIVOT, read_long_table
from sklfo.adapters._program.reading.states import StateHandling, find_states, states_by_length
from sklfo.adapters._program.verifying.evaluated import EvaluatedModel

VOUCHED = "The model was built on all rows. Any constant that it took from them was used as it is."
_LONG_TABLE = (
    "For a model over dates and series, pass all its series in one long table, with their dates as "
    f"groups= and their labels in a column of X. Or {PIVOT}."
)
_NO_FILTER = f"it scores all series of a date at once and y is a long table. To get one, {PIVOT}"
# The fewest rows that y and a variable must share if they are shifted, lest they agree by chance.
_MIN_OVERLAP = 4
# Bounds the search for lags of y among the model's constants.
_MAX_LAG = 64


class BuiltModel(EvaluatedModel):
    """A built model, which can be lined up with any run of its rows.

    scikit-learn's tools give each fit only such a run. One compilation serves them all.
    """

    def __init__(self, build: Build, provenance: Provenance) -> None:
        super().__init__(build)
        self.provenance = provenance
        self._programs: dict[Any, tuple[Program, StepwiseModel]] = {}
        self._found_states: dict[Any, tuple[str, ...]] = {}
        self._lock = threading.RLock()

    def read(self, view: SeriesView, named: Sequence[str], handling: StateHandling) -> AlignedModel:
        """Line the model up with the view's y. ``named`` are the terms in the user's ``target``."""
        with self.noting_fallbacks():
            if matches := self._matches(view, named):
                return self._aligned(view, named, matches, handling)

            def read_wide(wide: SeriesView) -> AlignedModel | None:
                matches = self._matches(wide, named)
                return (
                    self._aligned(wide, named, matches, handling, _NO_FILTER) if matches else None
                )

            y = view.rows.y
            if y.ndim == 1 and (found := read_long_table(view, self.terms, read_wide)):
                return found
            refusal = targets.no_target(self.terms, named, y)
            if y.ndim == 1 and any(term.log_density.ndim > 1 for term in self.terms.values()):
                refusal.args = (f"{refusal} {_LONG_TABLE}",)
            raise refusal

    def _aligned(
        self,
        view: SeriesView,
        named: Sequence[str],
        matches: list[Match],
        handling: StateHandling,
        no_filter: str = "",
    ) -> AlignedModel:
        """``no_filter`` is a clause that says why the model must not be run row by row, if so."""
        y = view.rows.y
        length, first_row = matches[0].variable.length, matches[0].first_row
        places = matches[0].variable.places
        if not places and first_row + length < len(y):
            raise Refusal(
                f"y has {len(y)} rows, but {matches[0].name!r} observes only the first "
                f"{first_row + length}. Build the model on all rows."
            )
        variables = [match.variable for match in matches]
        variables += self._other_variables(variables, view)
        matches = targets.with_remaining_terms(matches, variables, named, self.terms, y)
        n_rows = max(len(y), max(places) + 1) if places else max(s.length for s in variables)
        offset = 0 if places else n_rows - length - first_row
        layout = lay_out(n_rows, self.terms, variables, matches, y)
        if handling == "by length":
            states = tuple(states_by_length(self.build.shapes, length, y))
        else:
            states = self._states(layout, view.steps)
        if handling != "sampled":
            layout = replace(layout, growing=states)
        if np.isnan(y).any():
            require_finite(self.evaluations, layout)
        notes = [
            VOUCHED,
            *self.provenance.notes,
            *side_note(layout),
            *self._fixed_data_note(layout),
        ]
        with self._lock:
            notes += self.verify(matches, y)
            # A filter keeps later states out of its program's fits, so no other can share that.
            absent = layout.gaps.tobytes(), layout.holes.tobytes()
            key = layout.target, layout.side, absent, layout.growing, no_filter
            if key not in self._programs:
                program = self.build.compile(layout)
                # A built model's program takes y on the scale on which the model observes it.
                unscaled = [
                    replace(m, scale=1.0, shift=0.0, curve=targets.IDENTITY) for m in matches
                ]
                values = self._values_of(unscaled, n_rows, y)
                self._programs[key] = (
                    program,
                    StepwiseModel(program, layout, unscaled, values, lags=True, obstacle=no_filter),
                )
        program, steps = self._programs[key]
        return AlignedModel(
            program,
            layout,
            self,
            matches,
            self._values_of(matches, n_rows, y),
            offset=offset,
            built=True,
            counts_rows=bool(states),
            sampled_states=() if layout.growing else states,
            reading_notes=notes,
            steps=steps,
            looks_across=partial(self._holds_lags, matches, n_rows, offset),
            lock=self._lock,
        )

    def _states(self, layout: Layout, steps: np.ndarray | None) -> tuple[str, ...]:
        """The latent states. They are sought once, since each fit asks again."""
        has_steps = steps is not None and len(steps) == layout.n_rows
        key = layout.target, layout.side, layout.gaps.tobytes(), has_steps
        with self._lock:
            if key not in self._found_states:
                self._found_states[key] = tuple(find_states(self, layout, steps))
        return self._found_states[key]

    def _matches(self, view: SeriesView, named: Sequence[str]) -> list[Match]:
        """The terms that observe y, if any. Refuses one that cannot be scored row by row."""
        terms, y, found, potentials = self.terms, view.rows.y, list[Any](), []
        targets.require_known(named, terms)
        shapes = {
            name: term.log_density.shape if term.observed is None else term.observed.shape
            for name, term in terms.items()
        }
        # There is no upper bound on the length, since y may be a short run of the model's rows.
        for readings in readings_by_length(shapes, range(max(2, len(y) // 4), 2**62), y):
            observed = terms[readings[0].names[0]].observed
            kept = np.flatnonzero(self.provenance.kept)
            placements = (list(_placements(one, view, observed, kept)) for one in readings)
            if observed is not None:
                tries = (targets.find_match(one, self.at_points, y) for one in placements)
                found.append(next(filter(None, tries), None))
            elif set(readings[0].names) & set(named):
                # Its values cannot be seen, so it is taken to end with y or else to start with it.
                potentials.append(targets.potential_match(*next(placements)[0], y))
        found = [match for match in found if match]
        partial_names = [
            m.name for m in found if m.variable.places and m.variable.length < np.isfinite(y).sum()
        ]
        # Variables that observe only some rows are scored too. A named potential then has the other
        # rows, and is added once those are known.
        if partial_names and y.ndim == 1:
            named = named and [*named, *partial_names]
        else:
            found += potentials
        matches = targets.choose(found, named, terms, y[:1].size)
        for name in named or [match.name for match in matches if match.variable.axis is not None]:
            density = terms[name].log_density.shape
            targets.require_no_broadcast(name, terms)
            axis = next((match.variable.axis for match in matches if match.name == name), None)
            if (axis is not None and axis >= len(density)) or (not matches and not density):
                raise Refusal(
                    f"{name!r} has one joint density that cannot be split into rows. Pass a "
                    "function of the data in place of the built model, or write one term per row."
                )
        for match in matches:
            if (np.diff(match.variable.places) < 0).any() and self.links_rows(match):
                raise Refusal(
                    f"{match.name!r} takes each row given those above it in the table, which is "
                    "not in order of time. Sort the table by time, and build the model on that."
                )
        return matches

    def _other_variables(
        self, target: Sequence[RowVariable], view: SeriesView
    ) -> list[RowVariable]:
        """The other terms that run along the rows, whose later entries a fit must not see.

        A term counts if its length is within a quarter of the target's, or if it has an entry for
        each row of the table, for each time step, or for each row that the target leaves out. A
        time step's entry belongs to that step's last row.
        """
        taken, first = {name for variable in target for name in variable.names}, target[0]
        shapes = {n: shape for n, shape in density_shapes(self.terms).items() if n not in taken}
        rows = np.arange(len(view.rows.y)) if view.rows.order is None else view.rows.order.argsort()
        # By a term's length, the rows that its entries must belong to.
        places = {len(rows): tuple(rows.tolist())} if first.places else {}
        if view.steps is not None and (first.places or first.length == len(rows)):
            last_rows = np.flatnonzero(np.diff(view.steps, append=np.inf))
            places[len(last_rows)] = tuple(last_rows.tolist())
        places[first.length] = first.places
        is_missing = np.isnan(view.rows.y.reshape(len(rows), -1)).all(axis=1)
        if first.places and len(rest := rows[~is_missing[rows] & ~np.isin(rows, first.places)]):
            places[len(rest)] = tuple(rest.tolist())
        near = range(first.length - first.length // 4, first.length + first.length // 4 + 1)
        variables = row_variables_by_length(shapes, {*near, *places}, view.rows.y)
        for variable in (one for one in variables if first.places and one.length not in places):
            raise Refusal(
                f"{variable.names[0]!r} has {variable.length} entries, and there is no telling "
                "which rows they belong to. Give it one for each row of the table."
            )
        return [replace(variable, places=places.get(variable.length, ())) for variable in variables]

    @np.errstate(all="ignore")
    def _holds_lags(self, matches: Sequence[Match], n_rows: int, offset: int, rows: range) -> bool:
        """Whether a constant of the model gives one of these rows the value of y in another.

        A column of constants is taken for a lag if its correlation with the lagged values is 1 or
        -1, so that it is found in any units.
        """
        variable = matches[0].variable
        observed = variable.gather({name: self._filled_values(name) for name in variable.names})[
            :, 0
        ]
        inside = np.isin(variable.row_numbers(n_rows) - offset, rows)
        lags = [k for k in range(1, min(len(inside) // 2, _MAX_LAG)) if inside[k:] @ inside[:-k]]
        for constant in self.build.constants():
            if constant.ndim and variable.length <= len(constant) <= variable.length + _MAX_LAG:
                table = constant.reshape(len(constant), -1)[: variable.length].astype(float)
                for lag in lags:
                    centred, earlier = table[lag:] - table[lag:].mean(0), observed[:-lag]
                    correlation = (
                        np.abs(earlier @ centred)
                        / len(centred)
                        / centred.std(axis=0)
                        / earlier.std()
                    )
                    if (np.abs(correlation - 1) < 1e-7).any():
                        return True
        return False

    def _fixed_data_note(self, layout: Layout) -> list[str]:
        """The note on terms without rows. Refuses one that hides the rows in a sum."""
        fixed = {name: term for name, term in self.terms.items() if name not in layout.rows}
        for name in (name for name, term in fixed.items() if term.sums_over_rows):
            raise Refusal(
                f"{name!r} adds up data in a way that cannot be split into rows, so each fit would "
                "see all of them. Give it one log density per row, or pass a function of the data "
                "in place of the built model."
            )
        names = listed([repr(name) for name in fixed])
        return [f"Every fit saw all of {names}, which has no entry per row."] if names else []

    def _values_of(self, matches: Sequence[Match], n_rows: int, y: np.ndarray) -> np.ndarray:
        """y as the model holds it, with the matches' curves undone; NaN where it observes none."""
        values = np.full((n_rows, y[:1].size), np.nan)
        for match in matches:
            observed = targets.observed_values(match.variable, self.terms)
            if observed is not None and not match.potential:
                place = np.ix_(match.variable.row_numbers(n_rows), np.array(match.columns))
                values[place] = np.where(
                    np.isnan(observed), values[place], match.from_observed(observed)
                )
        return values.reshape(n_rows, *y.shape[1:])


def _placements(
    variable: RowVariable, view: SeriesView, observed: Any, kept: np.ndarray
) -> Iterator[tuple[RowVariable, int]]:
    """Guesses at the rows of y that a variable belongs to, with the likeliest first.

    Each is the variable, with its ``places`` if it needs any, and its ``Match.first_row``. ``kept``
    are the rows of the user's table that the model is known to have been built on, if any are.
    """
    y, order = view.rows.y, view.rows.order
    rows = np.arange(len(y)) if order is None else order.argsort()
    present = ~np.isnan(y.reshape(len(y), -1)).all(axis=1)
    spare = len(y) - variable.length
    # It has every row, in the order of the user's table.
    if order is not None and not spare:
        yield replace(variable, places=tuple(rows.tolist())), 0
    # First rows to try: it ends with y, it starts within y, or it starts before y.
    firsts = [max(spare, 0), *range(max(1, len(y) - _MIN_OVERLAP + 1)), *range(-1, spare - 1, -1)]
    if spare == 0 or variable.length != present.sum():
        yield variable, firsts[0]
    # It lacks the rows that its library dropped, and may go on beyond y.
    if len(kept) == variable.length and (order is not None or (np.diff(kept) > 1).any()):
        places = np.append(rows, np.arange(len(y), kept[-1] + 1))[kept]
        yield replace(variable, places=tuple(places.tolist())), 0
    # It lacks the rows where y is missing, and may go on beyond y.
    if not present.all() and (n_later := variable.length - present.sum()) >= 0:
        for ordered in (rows, np.sort(rows)):
            places = np.append(ordered[present[ordered]], len(y) + np.arange(n_later))
            yield replace(variable, places=tuple(places.tolist())), 0
    yield from ((variable, first) for first in firsts)
    # It has the rows whose values it holds, as where censored rows have a term of their own.
    if y.ndim == 1 and observed is not None and spare > 0:
        for ordered in (
            ordered[np.isin(y[ordered], observed)] for ordered in (rows, np.sort(rows))
        ):
            if len(ordered) == variable.length:
                yield replace(variable, places=tuple(ordered.tolist())), 0
