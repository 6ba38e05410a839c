"""Reading a model that the user has built on all rows."""

import threading
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sklfo._checks import listed
from sklfo.adapters._program import target as targets
from sklfo.adapters._program.backend import Build, Layout, Program, Refusal, Strand
from sklfo.adapters._program.layouts import density_shapes, lay_out, side_note
from sklfo.adapters._program.probes import probe_point
from sklfo.adapters._program.reading import Reading
from sklfo.adapters._program.states import States
from sklfo.adapters._program.strands import strands_by_length
from sklfo.adapters._program.target import Match

VOUCHED = "The model was built on all rows. Any constant that it took from them was used as it is."
_MIN_OVERLAP = 4


class BuiltModel:
    """One compilation serves any run of its rows, which is all that a scorer's fit is given."""

    def __init__(self, build: Build) -> None:
        self.build = self._build = build
        self._point, (self._terms, _) = probe_point(build)
        self._programs: dict[tuple[tuple[Strand, ...], int], tuple[Program, States | None]] = {}
        self._lock = threading.RLock()

    def read(self, y: np.ndarray, named: Sequence[str]) -> Reading:
        matches = self._matches(y, named)
        length, first_row = matches[0].strand.length, matches[0].first_row
        if first_row + length < len(y):
            raise Refusal(
                f"y has {len(y)} rows, but {matches[0].name!r} observes only the first "
                f"{first_row + length}. Build the model on all rows."
            )
        near = range(length - length // 4, length + length // 4 + 1)
        target = [match.strand for match in matches]
        others = {n: s for n, s in density_shapes(self._terms).items() if not _has(target, n)}
        strands = target + strands_by_length(others, near)
        slack = 2 + length // 20
        states = strands_by_length(self._build.shapes, range(length - slack, length + slack + 1))
        growing = [name for strand in states for name in strand.names]
        n_rows = max(strand.length for strand in strands)
        layout = lay_out(n_rows, self._terms, strands, matches, growing, states)
        with self._lock:
            if (key := (layout.target, n_rows)) not in self._programs:
                self._programs[key] = self._compile(layout, matches, y)
        program, latent = self._programs[key]
        return Reading(
            program,
            layout,
            self._build.shapes,
            matches,
            self._values(matches, n_rows, y),
            self._point,
            offset=n_rows - length - first_row,
            built=True,
            counts_rows=bool(growing),
            notes=[VOUCHED, *side_note(layout), *self._fixed_data_note(layout)],
            states=latent,
            lock=self._lock,
        )

    def _compile(
        self, layout: Layout, matches: list[Match], y: np.ndarray
    ) -> tuple[Program, States | None]:
        program = self._build.compile(layout)
        if not layout.growing:
            return program, None
        own = [
            m if m.shift is None else replace(m, scale=m.scale**0, shift=0 * m.shift)
            for m in matches
        ]
        return program, States(program, layout, own, self._values(own, layout.n_rows, y), lags=True)

    def _matches(self, y: np.ndarray, named: Sequence[str]) -> list[Match]:
        targets.require_known(named, self._terms)
        shapes = {
            name: term.log_density.shape if term.observed is None else term.observed.shape
            for name, term in self._terms.items()
        }
        found = []
        for strand in strands_by_length(shapes, range(max(2, len(y) // 4), 2**62)):
            if self._terms[strand.names[0]].observed is not None:
                found.append(targets.find_match(strand, self._terms, y, _first_rows(strand, y)))
            elif set(strand.names) & set(named):
                # Its values cannot be seen, so y is taken to end with it or else to start with it.
                found.append(targets.potential_match(strand, max(len(y) - strand.length, 0), y))
        matches = targets.choose([match for match in found if match], named, y[:1].size)
        for name in named or [match.name for match in matches if match.strand.axis is not None]:
            density = self._terms[name].log_density.shape
            targets.require_no_broadcast(name, self._terms)
            axis = next((match.strand.axis for match in matches if match.name == name), None)
            if (axis is not None and axis >= len(density)) or (not matches and not density):
                raise Refusal(
                    f"{name!r} has one joint density that cannot be split into rows. Pass a "
                    "function of the data in place of the built model, or write one term per row."
                )
        if not matches:
            raise targets.no_target(self._terms, named, y)
        return matches

    def _fixed_data_note(self, layout: Layout) -> list[str]:
        fixed = {name: term for name, term in self._terms.items() if name not in layout.rows}
        for name in (name for name, term in fixed.items() if term.hides_rows):
            raise Refusal(
                f"{name!r} adds up data in a way that cannot be split into rows, so each fit would "
                "see all of them. Give it one log density per row, or pass a function of the data "
                "in place of the built model."
            )
        names = listed([repr(name) for name in fixed])
        return [f"Every fit saw all of {names}, which has no entry per row."] if names else []

    def _values(self, matches: Sequence[Match], n_rows: int, y: np.ndarray) -> np.ndarray:
        """y as the model has it, on the user's scale; NaN where it observes none."""
        values = np.full((n_rows, y[:1].size), np.nan)
        for match in matches:
            observed = targets.observed_values(match.strand, self._terms)
            if observed is not None:
                values[-len(observed) :, list(match.columns)] = (
                    observed - match.shift
                ) / match.scale
        return values.reshape(n_rows, *y.shape[1:])


def _first_rows(strand: Strand, y: np.ndarray) -> list[int]:
    """Where in y the strand may start: y may be all its rows, its first ones, or a later run."""
    spare = len(y) - strand.length
    later = range(-1, spare - 1, -1)
    return [*([spare] if spare > 0 else []), *range(max(1, len(y) - _MIN_OVERLAP + 1)), *later]


def _has(strands: Sequence[Strand], name: str) -> bool:
    return any(name in strand.names for strand in strands)
