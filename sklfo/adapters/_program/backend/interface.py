"""What a probabilistic programming library must supply: a :class:`Build` and a :class:`Program`.

A model is built once, on all rows. Its log density is the sum of the priors and of the *terms*, one
for each observed variable or *potential*. A potential is a log density that is added to the model
directly, as by ``pm.Potential`` or ``numpyro.factor``. A term's log density is an array, whose
*entries* a :class:`Layout` assigns to rows. A fit switches off the entries of later rows, so that
one compilation serves every fit.

A *point* holds an unconstrained value of each parameter, by name.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np

from sklfo.adapters._base.chains import Chains, Sampling
from sklfo.adapters._program.backend.tape import Tape, TracedArray, Unrolled

Shapes = dict[str, tuple[int, ...]]
Arrays = dict[str, np.ndarray]
#: A library may multiply a term's log density by a weight, as NumPyro's ``handlers.scale`` does.
#: What the weight adds is a term of its own, whose name ends in this. Fits count it, scores do not.
WEIGHT_SUFFIX = " (its scale)"


class Term(NamedTuple):
    """An observed variable or a potential, at one point.

    ``log_density`` is as finely divided as it can be: a final sum is left undone, and a joint
    density is split into each entry given the earlier ones. One invalid entry spoils no other.
    """

    log_density: np.ndarray
    observed: np.ndarray | None = None  # the values that it observes; None for a potential
    discrete: bool = False
    sums_over_rows: bool = False  # it adds up long arrays of data in a way that cannot be undone
    handwritten: bool = False  # its distribution is not the library's own


class Evaluation(NamedTuple):
    """A model's log density at one point, in its parts."""

    terms: dict[str, Term]
    priors: Arrays  # the log density of each parameter, by its name in the shapes


class Provenance(NamedTuple):
    """What is known of a built model from the library that made it of a table."""

    notes: tuple[str, ...] = ()  # for the user
    kept: tuple[bool, ...] = ()  # for each row of that table, whether the model has it


class Entry(NamedTuple):
    """One row's part of a term: a position on an axis or, if ``axis`` is None, the whole term."""

    name: str
    axis: int | None
    position: int


@dataclass(frozen=True)
class RowVariable:
    """A term or parameter that runs along the rows of the series.

    It is one array with a time axis or, if ``axis`` is None, one named array per row, as a loop
    over the rows declares them. It belongs to the last ``length`` rows, since a model with lags
    leaves out the first ones, unless ``places`` lists its rows.
    """

    names: tuple[str, ...]  # one name or, without an axis, one for each row
    axis: int | None  # the axis along the rows
    length: int  # how many rows it has
    places: tuple[int, ...] = ()  # the row at each position; empty for the last rows, in order

    def gather(self, arrays: Arrays, n_leading: int = 0) -> np.ndarray:
        """This variable's values among ``arrays``, in the shape ``(*leading, length, -1)``.

        Each array starts with ``n_leading`` further axes, such as one for the draws.
        """
        if self.axis is None:
            values = np.stack([arrays[name] for name in self.names], axis=n_leading)
        else:
            values = np.moveaxis(arrays[self.names[0]], n_leading + self.axis, n_leading)
        return values.reshape(*values.shape[: n_leading + 1], -1)

    def spread(self, flags: np.ndarray, shapes: Shapes) -> Arrays:
        """Put flags of shape ``(length, -1)`` into arrays of these shapes, undoing :meth:`gather`.

        If a row has another number of entries than of flags, as under a multivariate density, its
        entries are set only if all its flags are.
        """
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
        """The row at each position, among ``n_rows``. Rows before the first are negative."""
        return np.array(self.places) if self.places else np.arange(n_rows - self.length, n_rows)

    def has(self, row: int, n_rows: int) -> bool:
        return row in self.places if self.places else n_rows - self.length <= row < n_rows

    def complements(self, other: "RowVariable") -> bool:
        """Whether both variables list their rows, and have none in common."""
        return bool(self.places and other.places) and set(self.places).isdisjoint(other.places)

    def entry(self, row: int, n_rows: int) -> Entry:
        """Where to find this row, which the variable must have."""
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
    target: tuple[RowVariable, ...]  # the terms that are scored
    side: tuple[RowVariable, ...] = ()  # terms with rows that only inform the posterior
    growing: tuple[
        str, ...
    ] = ()  # the latent states whose future is left out of a fit, if it can be
    # By term, flags on the entries whose value of y is missing. No fit or score may count them.
    missing: Arrays = field(default_factory=dict)
    gaps: np.ndarray | np.bool_ = np.False_  # the same flags, of shape (n_rows, n_columns)
    curve: Callable[[Any], Any] = np.positive  # the model observes curve(y), up to its units
    # The gaps before the last known y. In a simulated path they stay missing, as the model has seen
    # them. Later gaps are rows to forecast, whose simulated values become the next rows' lags.
    holes: np.ndarray | np.bool_ = np.False_


class Program(Protocol):
    """A model with a layout. It compiles each of its functions once, on first use.

    ``points`` are unconstrained values of every parameter, with the draws on the first axis.
    """

    def sample(self, rows: range, sampling: Sampling, seed: int) -> Chains:
        """Sample the posterior, with the entries of all rows but these switched off.

        The chains list the parameters in the order of ``Build.shapes``.
        """

    def log_densities(self, points: Arrays) -> tuple[Arrays, np.ndarray]:
        """For each draw, the entries of each term in ``Layout.rows``, and the sum of all else.

        That sum holds the priors, the Jacobians of their transforms, and the terms without rows.
        """

    def draw(
        self, points: Arrays, entry: Entry, seed: int, y: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Draw one entry of an observed variable at each point, given the rows before it.

        Returns what was drawn, and the value that the model observes there. ``y`` gives each draw
        its own series, on the scale on which a model function takes it or a built model observes
        it. With None, every draw follows the real series.
        """

    def draw_obstacle(self) -> str | None:
        """Why :meth:`draw` cannot be used, as an error's text; None if it can."""

    def lag_obstacle(self) -> str | None:
        """Why :meth:`draw` cannot take ``y``, or would still see the real one; None if it can."""

    def constrained(self, points: Arrays) -> Arrays:
        """The parameters on their own scales, under the names that the user gave them."""

    def parameter_labels(self) -> dict[str, list[Sequence[Any] | None]]:
        """For those of ``constrained`` that have any, the labels along each axis."""

    def unconstrained(self, values: Arrays) -> Arrays:
        """The inverse of :meth:`constrained`."""

    def unroll(self, tape: Tape, y: TracedArray | None) -> Unrolled:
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
        """The shape of each unconstrained parameter."""

    def typical_point(self) -> Arrays:
        """Unconstrained values near which the density is likely to be finite."""

    def evaluate(self, point: Arrays) -> Evaluation:
        """Every term and prior at one point."""

    def own_densities(self, point: Arrays) -> dict[str, float]:
        """The total of each prior and term, as the library itself computes it.

        Any that the library cannot compute at this point is left out.
        """

    def density_at(self, name: str, point: Arrays, values: np.ndarray) -> np.ndarray:
        """An observed variable's log density, if it observed ``values`` in place of its own.

        ``values`` and the result hold several arrays, on the first axis. Lags of y that are inputs
        of the variable's distribution keep their real values.
        """

    def totals_given_y(self, names: Sequence[str]) -> Callable[[Arrays, np.ndarray], np.ndarray]:
        """A function ``(point, ys)`` that gives the sum of these terms for each series in ``ys``.

        Only a model function has one. It runs the user's code on a symbolic y, so both this method
        and the function that it returns may raise anything.
        """

    def constants(self) -> list[np.ndarray]:
        """The arrays of data that the model's terms hold."""

    def same_as(self, other: "Build") -> bool:
        """Whether it is certain that both would compile to the same program."""

    def compile(self, layout: Layout) -> Program:
        """The program that samples, scores and simulates the model with this layout."""


class Refusal(ValueError):
    """The model ran, but cannot be scored.

    Any other error from a model function may mean that X and y were passed in the wrong way, and
    leads to a try in another. A refusal is final for the parameter that was given y.
    """


class ShapeRefusal(Refusal):
    """A refusal that passing X or y in another shape might mend, so other ways are still tried."""
