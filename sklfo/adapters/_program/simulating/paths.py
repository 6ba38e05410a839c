"""Simulating paths of y, by asking the program for one row at a time.

This works for any model that can draw its observed variables. But each row runs the whole model
again, so paths with lags come from ``filtering`` if the model can be stepped forward.
"""

import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from sklfo._runtime.seeds import derive
from sklfo.adapters._program.aligning.target import Match, unmasked_entries
from sklfo.adapters._program.backend.interface import Arrays, Layout, Program
from sklfo.adapters._program.verifying.evaluated import EvaluatedModel

_ADVICE = "Let it draw what y records, as its log density describes it, or keep to the ELPD."


@dataclass
class PathSimulator:
    """Draws forecasts on the scale of y. Its fields are those of the ``AlignedModel`` it serves."""

    program: Program
    layout: Layout
    evaluated: EvaluatedModel
    matches: Sequence[Match]
    y: np.ndarray
    offset: int
    built: bool
    looks_across: Callable[[range], bool]
    lock: threading.RLock
    _apart: dict[range, bool] = field(default_factory=dict)

    def paths(self, points: Arrays, start: int, stop: int, seed: int, *, lags: bool) -> np.ndarray:
        """One path for each draw, of shape ``(n_draws, stop - start, *y.shape[1:])``.

        With ``lags``, each row follows the path's earlier rows, and otherwise the real ones. A row
        on which the model only conditions is NaN.

        A term that observes a residual z = f(y) - m, where f is ``Match.to_observed``, draws a new
        residual z'. The simulated y' then solves f(y') = z' + m = z' - z + f(y).
        """
        n_draws, n_rows = len(next(iter(points.values()))), self.layout.n_rows
        real = self.y.reshape(n_rows, -1)
        paths = np.full((n_draws, stop - start, real.shape[1]), np.nan)
        for lead, row in enumerate(range(start + self.offset, stop + self.offset)):
            series = None  # each draw's own y, with its path so far in place of the real values
            if lags and lead:
                series = np.repeat(real[None].astype(float), n_draws, axis=0)
                series[:, row - lead : row] = paths[:, :lead]
                series = np.where(self.layout.holes, real, series)
                series = self.rescaled(series, Match.to_observed).reshape(n_draws, *self.y.shape)
            for number, match in enumerate(self.matches):
                if not match.variable.has(row, n_rows):  # the model only conditions on this row
                    continue
                entry, columns = match.variable.entry(row, n_rows), list(match.columns)
                with self.lock:
                    values = self.program.draw(points, entry, derive(seed, row, number), series)
                drawn, observed = (np.reshape(v, (-1, len(columns))) for v in values)
                if match.residual:
                    drawn = drawn - observed + match.to_observed(real[row, columns])
                # Masks may share the rows out between terms. A term's draw is kept if the row is
                # its own, or if no earlier term has drawn the row.
                keeps = self._unmasked[number][entry.position] | np.isnan(paths[:, lead, columns])
                drawn = np.where(keeps, match.from_observed(drawn), paths[:, lead, columns])
                paths[:, lead, columns] = drawn
        return paths.reshape(n_draws, stop - start, *self.y.shape[1:])

    def rescaled(self, paths: np.ndarray, convert: Callable[..., np.ndarray]) -> np.ndarray:
        """Apply ``Match.to_observed`` or ``Match.from_observed`` to the paths of a built model.

        Its program works on the scale on which it observes y. A model function applies its own
        curve, so its paths stay as they are. The array may be changed in place.
        """
        flat = paths.reshape(*paths.shape[:2], -1)
        for match in self.matches if self.built else ():
            flat[..., list(match.columns)] = convert(match, flat[..., list(match.columns)])
        return flat.reshape(paths.shape)

    def draw_obstacle(self) -> str | None:
        """Why no forecast can be drawn, as an error's text; None if one can."""
        for match in (match for match in self.matches if match.potential):
            return (
                f"{match.name!r} is scored as a bare log density, from which no forecast can be "
                "drawn. Observe y with a distribution that has one entry per row, or keep to the "
                "ELPD."
            )
        for match in (match for match in self.matches if not match.curve.inverse):
            return (
                f"{match.name!r} observes a curve of y that sklfo cannot invert. Let it observe y, "
                "and give the curve and its inverse to TransformedTargetRegressor."
            )
        with self.lock, self.evaluated.noting_fallbacks():
            if obstacle := self.program.draw_obstacle():
                return obstacle
            for match in self.matches:
                if fault := self.evaluated.draw_fault(match, self.program):
                    return f"No forecast of {match.name!r} can be made, since {fault}. {_ADVICE}"
        return None

    def apart(self, rows: range) -> bool:
        """Whether each of these rows, which share a time step, can be drawn without the others.

        If not, a forecast one step ahead needs simulated lags, or it would see held-out values.
        """
        with self.lock, self.evaluated.noting_fallbacks():
            if rows not in self._apart:
                linked = self.looks_across(rows) or any(
                    map(self.evaluated.links_rows, self.matches)
                )
                # A built model may also take lags by slicing its data, unseen by those tests. So
                # its rows are simulated one after another whenever its program can do that.
                self._apart[rows] = not (linked or (self.built and not self.program.lag_obstacle()))
            return self._apart[rows]

    @cached_property
    def _unmasked(self) -> list[np.ndarray]:
        """For each match, flags on the entries that no mask switches off."""
        return [
            unmasked_entries(m.variable, self.evaluated.terms, len(m.columns)) for m in self.matches
        ]
