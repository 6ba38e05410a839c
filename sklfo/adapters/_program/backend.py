"""What a probabilistic programming library must supply.

A model is built once, on all rows. Its log density is a sum of *terms*, one for each observed
variable or potential, and of the priors. A fit switches off the entries of later rows.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np

from sklfo.adapters._chains import Chains, Sampling
from sklfo.adapters._states.tape import Cells, Tape, Unrolled

Shapes = dict[str, tuple[int, ...]]
Arrays = dict[str, np.ndarray]
#: Ends the name of the term by which a library scales another. That is never part of a score.
TEMPERING = " (its scale)"


class Term(NamedTuple):
    """An observed variable or a potential, at one point.

    ``log_density`` is as finely divided as it can be: a final sum is left undone, and a joint
    density is split into each entry given the earlier ones. One invalid entry spoils no other.
    """

    log_density: np.ndarray
    observed: np.ndarray | None = None  # None for a potential
    discrete: bool = False
    hides_rows: bool = False  # it adds up long arrays of data in a way that cannot be undone
    handwritten: bool = False  # its distribution is not the library's own


class Evaluation(NamedTuple):
    terms: dict[str, Term]
    priors: Arrays  # the log density of each parameter, by its name in the shapes


class Entry(NamedTuple):
    """One row's part of a term: an index on an axis or, without an axis, all of it."""

    name: str
    axis: int | None
    position: int


@dataclass(frozen=True)
class Strand:
    """Whatever has one entry for each of the last ``length`` rows, or of the rows ``places``.

    It is one array with a time axis or, if ``axis`` is None, one named array per row.
    """

    names: tuple[str, ...]
    axis: int | None
    length: int
    places: tuple[int, ...] = ()

    def gather(self, arrays: Arrays, n_leading: int = 0) -> np.ndarray:
        """Shape ``(*leading, length, -1)``."""
        if self.axis is None:
            values = np.stack([arrays[name] for name in self.names], axis=n_leading)
        else:
            values = np.moveaxis(arrays[self.names[0]], n_leading + self.axis, n_leading)
        return values.reshape(*values.shape[: n_leading + 1], -1)

    def spread(self, flags: np.ndarray, shapes: Shapes) -> Arrays:
        """The inverse of :meth:`gather`. With fewer entries, one is set if all of a row's are."""
        shape = list(shapes[self.names[0]])
        if self.axis is not None:
            del shape[self.axis : self.axis + 1]
        if flags.shape[1] != np.prod(shape):
            flags = flags.all(axis=1, keepdims=True).repeat(np.prod(shape, dtype=int), axis=1)
        flags = flags.reshape(-1, *shape)
        if self.axis is None:
            return dict(zip(self.names, flags, strict=True))
        return {self.names[0]: np.moveaxis(flags, 0, self.axis)}

    def row_numbers(self, n_rows: int) -> np.ndarray:
        return np.array(self.places) if self.places else np.arange(n_rows - self.length, n_rows)

    def has(self, row: int, n_rows: int) -> bool:
        return row in self.places if self.places else n_rows - self.length <= row < n_rows

    def complements(self, other: "Strand") -> bool:
        return bool(self.places and other.places) and set(self.places).isdisjoint(other.places)

    def entry(self, row: int, n_rows: int) -> Entry:
        position = self.places.index(row) if self.places else row - (n_rows - self.length)
        return Entry(self.names[position if self.axis is None else 0], self.axis, position)

    def rows(self, shapes: Shapes, n_rows: int) -> Arrays:
        """The row of every entry, in arrays that broadcast to the named ones."""
        rows = self.row_numbers(n_rows).clip(0)
        if self.axis is None:
            return {name: np.asarray(row) for name, row in zip(self.names, rows, strict=True)}
        trailing = len(shapes[self.names[0]]) - self.axis - 1
        return {self.names[0]: rows.reshape(-1, *[1] * trailing)}


@dataclass(frozen=True)
class Layout:
    """How a model lines up with its ``n_rows`` rows."""

    n_rows: int
    rows: Arrays  # for each term that a fit must mask, the row of each entry of its log density
    target: tuple[Strand, ...]  # those terms that are scored
    side: tuple[Strand, ...] = ()  # and those that only inform the posterior
    growing: tuple[str, ...] = ()  # parameters that grow with the series
    states: tuple[Strand, ...] = ()  # those of them that have one entry per row
    missing: Arrays = field(default_factory=dict)  # the entries that no fit or score may count
    gaps: np.ndarray | np.bool_ = np.False_  # the same as values of y: (n_rows, n_columns)
    curve: Callable[[Any], Any] = np.positive  # of y, on which the model observes it


class Program(Protocol):
    """A model that compiles each of its functions once, on first use.

    ``points`` are unconstrained values of every parameter, with the draws on the first axis.
    """

    def sample(self, rows: range, sampling: Sampling, seed: int) -> Chains:
        """Sample with the entries of all other rows switched off, in the shapes' order."""

    def log_densities(self, points: Arrays) -> tuple[Arrays, np.ndarray]:
        """The entries of each term in ``Layout.rows``, and the sum of all else with Jacobians."""

    def draw(
        self, points: Arrays, entry: Entry, seed: int, y: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """One entry of an observed variable for each draw, given the rows before it.

        Returns what was drawn, and the value that the model observes there. ``y`` gives each
        draw its own series, as the model function takes it or as a built model observes it.
        """

    def draw_obstacle(self) -> str | None:
        """Why :meth:`draw` cannot be used, as an error's text; None if it can."""

    def lag_obstacle(self) -> str | None:
        """Why :meth:`draw` cannot take ``y``, or would still see the real one; None if it can."""

    def constrained(self, points: Arrays) -> Arrays:
        """The parameters as the user named them."""

    def unconstrained(self, values: Arrays) -> Arrays:
        """The inverse of :meth:`constrained`."""

    def unroll(self, tape: Tape, y: Cells | None) -> Unrolled:
        """Replay the model on the tape, with ``Layout.growing`` as its states.

        Every parameter is a ``tape.variable``. ``y``, if given, stands for the real one as in
        :meth:`draw`. Raises ``CannotStep`` if a state has no known conditionals.
        """

    def keep_out(self, first_rows: Arrays) -> None:
        """From now on, leave out of a fit each entry of a state that none of its rows needs.

        ``first_rows`` has, for each of ``Unrolled.states``, the first row that needs each entry.
        """


class Build(Protocol):
    """The user's model on one set of rows. Several are made to probe it, so none is compiled."""

    @property
    def shapes(self) -> Shapes:
        """Of the unconstrained parameters."""

    def typical_point(self) -> Arrays:
        """Unconstrained values near which the density is likely to be finite."""

    def evaluate(self, point: Arrays) -> Evaluation: ...

    def own_densities(self, point: Arrays) -> dict[str, float]:
        """The total of each prior and term, as the library itself computes it."""

    def density_at(self, name: str, point: Arrays, values: np.ndarray) -> np.ndarray:
        """Of an observed variable, for each of several sets of values on the first axis."""

    def totals_given_y(self, names: Sequence[str]) -> Callable[[Arrays, np.ndarray], np.ndarray]:
        """The sum of these terms at a point, for each of several y. It may raise anything."""

    def constants(self) -> list[np.ndarray]:
        """The arrays of data in its terms."""

    def same_as(self, other: "Build") -> bool:
        """Whether it is certain that both would compile to the same program."""

    def compile(self, layout: Layout) -> Program: ...


class Refusal(ValueError):
    """The model ran, but cannot be scored. Unlike other errors, it is not blamed on arguments."""


class ShapeRefusal(Refusal):
    """One that X or y in another shape might mend."""
