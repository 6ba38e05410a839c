"""Following a table through fitted transformers, to tell which of them is behind a fault.

Pipelines, column transformers and feature unions are taken apart, down to the steps that do the
work. That repeats every transform, so it is done only once a fault has been found.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
from sklearn.compose import ColumnTransformer
from sklearn.pipeline import FeatureUnion, Pipeline

from sklfo._input.tables import copy_table, is_pandas


class TracedStep(NamedTuple):
    name: str  # as a search would write it, such as "prepare__knots"; empty for a transform of y
    transformer: Any
    given: Any
    made: Any

    @property
    def title(self) -> str:
        return step_title(self.name, self.transformer)


def step_title(name: str, transformer: Any) -> str:
    """How a message names a step, such as "'knots' of type SplineTransformer"."""
    kind = type(transformer).__name__
    return f"{name!r} of type {kind}" if name else kind


def traced(steps: Iterable[tuple[str, Any]], table: Any) -> Iterator[TracedStep]:
    """What each working step is given and makes, as the table passes these named transformers."""
    for name, transformer in steps:
        if transformer is None or isinstance(transformer, str):  # "passthrough" or "drop"
            continue
        prefix = f"{name}__" if name else ""
        if isinstance(transformer, Pipeline):
            yield from traced(((prefix + own, step) for own, step in transformer.steps), table)
        elif isinstance(transformer, FeatureUnion):
            for own, part in transformer.transformer_list:
                yield from traced([(prefix + own, part)], table)
        elif isinstance(transformer, ColumnTransformer):
            for own, part, columns in transformer.transformers_:
                made_columns = transformer.output_indices_[own]
                if made_columns.stop > made_columns.start:  # a part without columns is unfitted
                    yield from traced([(prefix + own, part)], _selected(table, columns))
        given, table = table, transformer.transform(copy_table(table))
        if not isinstance(transformer, Pipeline | FeatureUnion | ColumnTransformer):
            yield TracedStep(name, transformer, given, table)


def parting_steps(
    one: Iterable[TracedStep], other: Iterable[TracedStep], agree: Callable[[Any, Any], bool]
) -> list[tuple[TracedStep, TracedStep]]:
    """The steps at which two traces part: what they were given agrees, but not what they made."""
    pairs = zip(one, other, strict=False)
    return [(a, b) for a, b in pairs if agree(a.given, b.given) and not agree(a.made, b.made)]


def _selected(table: Any, columns: Any) -> Any:
    """The columns of a table, in any of the ways that a ColumnTransformer takes them."""
    if not is_pandas(table):
        return table[:, columns]
    keys = [columns.start, columns.stop] if isinstance(columns, slice) else np.ravel(columns)
    by_name = any(isinstance(key, str) for key in keys)
    return table.loc[:, columns] if by_name else table.iloc[:, columns]
