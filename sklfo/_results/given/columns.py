"""Reading a table of forecasts, in our own column names or in those of statsforecast."""

import re
from typing import Any

import numpy as np
import pandas as pd

from sklfo._checks import listed
from sklfo._input.tables import as_numbers, collected, is_polars, to_pandas

_QUANTILE = re.compile(r"q(0?\.\d+|\d(\.\d+)?e-\d+)")
# What statsforecast, mlforecast and neuralforecast call our columns.
_NIXTLA_NAMES = {"unique_id": "series", "ds": "time", "y": "observed"}


def read_table(table: Any, model: str | None) -> pd.DataFrame:
    """The table in our column names, with any named index levels as columns and numbered rows."""
    table = collected(table)
    if not (isinstance(table, pd.DataFrame) or is_polars(table)):
        raise TypeError(
            "table must be a data frame with the columns origin, time and mean; got a "
            f"{type(table).__name__}."
        )
    table = to_pandas(table)
    levels = [name for name in table.index.names if name is not None and name not in table]
    table = (table.reset_index(levels) if levels else table).reset_index(drop=True)
    table = table.rename(columns={k: v for k, v in _NIXTLA_NAMES.items() if v not in table})
    if model is not None:
        table = _with_model_chosen(table, model)
    if table.columns.has_duplicates:
        doubled = table.columns[table.columns.duplicated()][0]
        raise ValueError(f"The table has two columns called {doubled!r}. Drop one.")
    for names, mend in [
        (["mean"], "Name the column of the point forecasts with model=, or rename it"),
        (["time", "row"], "Add the time that each row predicts, or its position in your data"),
        (
            ["origin", "cutoff"],
            "Add the number of time steps that each forecast knew, or the last time that it knew",
        ),
    ]:
        if not any(name in table for name in names):
            raise ValueError(
                f"The table has no column {' or '.join(map(repr, names))}, only "
                f"{listed([repr(name) for name in table], 20)}. {mend}."
            )
    return table


def _with_model_chosen(table: pd.DataFrame, model: str) -> pd.DataFrame:
    """The column ``model`` as the mean, and those such as ``model-lo-90`` as the quantiles."""
    if model not in table:
        raise ValueError(
            f"model={model!r} is no column of the table, which has "
            f"{listed([repr(name) for name in table], 20)}."
        )
    chosen = {"mean": table[model]}
    for name in table:
        if found := re.fullmatch(rf"{re.escape(model)}-(lo|hi)-([\d.]+)", str(name)):
            half = float(found[2]) / 200
            chosen[f"q{0.5 + (half if found[1] == 'hi' else -half):g}"] = table[name]
        elif name == f"{model}-median":
            chosen["q0.5"] = table[name]
    return table.assign(**chosen)


def quantile_columns(table: pd.DataFrame) -> dict[float, str]:
    """The columns named like ``q0.05``, by ascending level."""
    found = {float(name[1:]): name for name in table if _QUANTILE.fullmatch(str(name))}
    return {level: found[level] for level in sorted(found) if 0 < level < 1}


def numbers_in(table: pd.DataFrame, column: str) -> np.ndarray:
    return as_numbers(table[column], f"Column {column!r} of the table")
