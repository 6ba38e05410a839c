"""Reading a model that the user has built on all rows."""

import threading
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from sklfo._checks import listed
from sklfo.adapters._program import target as targets
from sklfo.adapters._program.backend import Build, Layout, Program, Refusal, Strand
from sklfo.adapters._program.layouts import density_shapes, lay_out, require_finite, side_note
from sklfo.adapters._program.reading import Reading
from sklfo.adapters._program.specimen import Specimen
from sklfo.adapters._program.states import Steps
from sklfo.adapters._program.strands import strands_by_length
from sklfo.adapters._program.target import Match
from sklfo.adapters._program.view import View

VOUCHED = "The model was built on all rows. Any constant that it took from them was used as it is."
_MIN_OVERLAP, _MAX_LAG = 4, 64


class BuiltModel(Specimen):
    """One compilation serves any run of its rows, which is all that a scorer's fit is given."""

    def __init__(self, build: Build) -> None:
        super().__init__(build)
        self._programs: dict[Any, tuple[Program, Steps]] = {}
        self._lock = threading.RLock()

    def read(self, view: View, named: Sequence[str]) -> Reading:
        y = view.rows.y
        matches = self._matches(view, named)
        length, first_row = matches[0].strand.length, matches[0].first_row
        places = matches[0].strand.places
        if not places and first_row + length < len(y):
            raise Refusal(
                f"y has {len(y)} rows, but {matches[0].name!r} observes only the first "
                f"{first_row + length}. Build the model on all rows."
            )
        strands = [match.strand for match in matches]
        strands += self._other_strands(strands, view)
        matches = targets.completed(matches, strands, named, self.terms, y)
        slack = 2 + length // 20
        states = strands_by_length(self.build.shapes, range(length - slack, length + slack + 1))
        growing = [name for strand in states for name in strand.names]
        n_rows = max(len(y), max(places) + 1) if places else max(s.length for s in strands)
        offset = 0 if places else n_rows - length - first_row
        layout = lay_out(n_rows, self.terms, strands, matches, y, growing, states)
        if np.isnan(y).any():
            require_finite(self.evaluations, layout)
        notes = [VOUCHED, *side_note(layout), *self._fixed_data_note(layout)]
        with self._lock:
            notes += self.verify(matches, y)
            if (key := (layout.target, layout.side, layout.gaps.tobytes())) not in self._programs:
                program = self.build.compile(layout)
                own = [replace(m, scale=1.0, shift=0.0, curve=targets.LINE) for m in matches]
                values = self._values_of(own, n_rows, y)
                self._programs[key] = program, Steps(program, layout, own, values, lags=True)
        program, steps = self._programs[key]
        return Reading(
            program,
            layout,
            self,
            matches,
            self._values_of(matches, n_rows, y),
            offset=offset,
            built=True,
            counts_rows=bool(growing),
            notes=notes,
            steps=steps,
            looks_across=partial(self._holds_lags, matches, n_rows, offset),
            lock=self._lock,
        )

    def _matches(self, view: View, named: Sequence[str]) -> list[Match]:
        terms, y, found, bare = self.terms, view.rows.y, list[Any](), []
        targets.require_known(named, terms)
        shapes = {
            name: term.log_density.shape if term.observed is None else term.observed.shape
            for name, term in terms.items()
        }
        for strand in strands_by_length(shapes, range(max(2, len(y) // 4), 2**62)):
            placements = list(_placements(strand, view, terms[strand.names[0]].observed))
            if terms[strand.names[0]].observed is not None:
                found.append(targets.find_match(placements, self.at_points, y))
            elif set(strand.names) & set(named):
                # Its values cannot be seen, so it is taken to end with y or else to start with it.
                bare.append(targets.potential_match(*placements[0], y))
        found = [match for match in found if match]
        parts = [
            m.name for m in found if m.strand.places and m.strand.length < np.isfinite(y).sum()
        ]
        if parts and y.ndim == 1:  # they leave the other rows to the potentials
            named = named and [*named, *parts]
        else:
            found += bare
        matches = targets.choose(found, named, terms, y[:1].size)
        for name in named or [match.name for match in matches if match.strand.axis is not None]:
            density = terms[name].log_density.shape
            targets.require_no_broadcast(name, terms)
            axis = next((match.strand.axis for match in matches if match.name == name), None)
            if (axis is not None and axis >= len(density)) or (not matches and not density):
                raise Refusal(
                    f"{name!r} has one joint density that cannot be split into rows. Pass a "
                    "function of the data in place of the built model, or write one term per row."
                )
        if not matches:
            raise targets.no_target(terms, named, y)
        for match in matches:
            if (np.diff(match.strand.places) < 0).any() and self.links_rows(match):
                raise Refusal(
                    f"{match.name!r} takes each row given those above it in the table, which is "
                    "not in order of time. Sort the table by time, and build the model on that."
                )
        return matches

    def _other_strands(self, target: Sequence[Strand], view: View) -> list[Strand]:
        """Terms with an entry for each row or time step, whose later entries a fit must not see."""
        taken, first = {name for strand in target for name in strand.names}, target[0]
        shapes = {n: shape for n, shape in density_shapes(self.terms).items() if n not in taken}
        rows = np.arange(len(view.rows.y)) if view.rows.order is None else view.rows.order.argsort()
        places = {len(rows): tuple(rows.tolist())} if first.places else {}
        if view.steps is not None and (first.places or first.length == len(rows)):
            lasts = np.flatnonzero(np.diff(view.steps, append=np.inf))
            places[len(lasts)] = tuple(lasts.tolist())
        places[first.length] = first.places
        gone = np.isnan(view.rows.y.reshape(len(rows), -1)).all(axis=1)
        if first.places and len(rest := rows[~gone[rows] & ~np.isin(rows, first.places)]):
            places[len(rest)] = tuple(rest.tolist())
        near = range(first.length - first.length // 4, first.length + first.length // 4 + 1)
        strands = strands_by_length(shapes, {*near, *places})
        for strand in (one for one in strands if first.places and one.length not in places):
            raise Refusal(
                f"{strand.names[0]!r} has {strand.length} entries, and there is no telling which "
                "rows they belong to. Give it one for each row of the table."
            )
        return [replace(strand, places=places.get(strand.length, ())) for strand in strands]

    @np.errstate(all="ignore")
    def _holds_lags(self, matches: Sequence[Match], n_rows: int, offset: int, rows: range) -> bool:
        """Whether one of its constants gives a row the value of y in another of these rows."""
        strand = matches[0].strand
        observed = strand.gather({name: self._values(name) for name in strand.names})[:, 0]
        inside = np.isin(strand.row_numbers(n_rows) - offset, rows)
        lags = [k for k in range(1, min(len(inside) // 2, _MAX_LAG)) if inside[k:] @ inside[:-k]]
        for constant in self.build.constants():
            if constant.ndim and strand.length <= len(constant) <= strand.length + _MAX_LAG:
                table = constant.reshape(len(constant), -1)[: strand.length].astype(float)
                for lag in lags:
                    own, earlier = table[lag:] - table[lag:].mean(0), observed[:-lag]
                    fit = np.abs(earlier @ own) / len(own) / own.std(axis=0) / earlier.std()
                    if (np.abs(fit - 1) < 1e-7).any():
                        return True
        return False

    def _fixed_data_note(self, layout: Layout) -> list[str]:
        fixed = {name: term for name, term in self.terms.items() if name not in layout.rows}
        for name in (name for name, term in fixed.items() if term.hides_rows):
            raise Refusal(
                f"{name!r} adds up data in a way that cannot be split into rows, so each fit would "
                "see all of them. Give it one log density per row, or pass a function of the data "
                "in place of the built model."
            )
        names = listed([repr(name) for name in fixed])
        return [f"Every fit saw all of {names}, which has no entry per row."] if names else []

    def _values_of(self, matches: Sequence[Match], n_rows: int, y: np.ndarray) -> np.ndarray:
        """y as the model has it, on the user's scale; NaN where it observes none."""
        values = np.full((n_rows, y[:1].size), np.nan)
        for match in matches:
            observed = targets.observed_values(match.strand, self.terms)
            if observed is not None and not match.potential:
                place = np.ix_(match.strand.row_numbers(n_rows), np.array(match.columns))
                values[place] = np.where(
                    np.isnan(observed), values[place], match.from_observed(observed)
                )
        return values.reshape(n_rows, *y.shape[1:])


def _placements(strand: Strand, view: View, observed: Any) -> Iterator[tuple[Strand, int]]:
    """It may have the table's order, or lack some rows. And y may be a run of its rows."""
    y, order = view.rows.y, view.rows.order
    rows = np.arange(len(y)) if order is None else order.argsort()
    present = ~np.isnan(y.reshape(len(y), -1)).all(axis=1)
    spare = len(y) - strand.length
    if order is not None and not spare:
        yield replace(strand, places=tuple(rows.tolist())), 0
    firsts = [max(spare, 0), *range(max(1, len(y) - _MIN_OVERLAP + 1)), *range(-1, spare - 1, -1)]
    if spare == 0 or strand.length != present.sum():
        yield strand, firsts[0]
    if not present.all() and (n_later := strand.length - present.sum()) >= 0:
        for own in (rows, np.sort(rows)):
            places = np.append(own[present[own]], len(y) + np.arange(n_later))
            yield replace(strand, places=tuple(places.tolist())), 0
    yield from ((strand, first) for first in firsts)
    if y.ndim == 1 and observed is not None and spare > 0:
        for own in (own[np.isin(y[own], observed)] for own in (rows, np.sort(rows))):
            if len(own) == strand.length:  # as where the censored rows have a term of their own
                yield replace(strand, places=tuple(own.tolist())), 0
