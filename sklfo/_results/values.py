"""The single values behind a result's scores: which they are, and how two results' line up.

A *value* is one number of y at one origin that predicts it, and so one row of ``forecasts``. The
functions here take the result of one model, and not one with ``by_series``.
"""

import numpy as np
import pandas as pd

from sklfo._results.blocks import Predicted
from sklfo._results.result import LFOResult

# The columns of forecasts that say which value a row is about, in their order.
IDENTIFYING = ("series", "origin", "lead", "time", "target", "observed", "row")
SCALED = ("mase", "rmsse", "mase_of_median", "rmsse_of_median")


def predicted_values(result: LFOResult) -> pd.DataFrame:
    """The identifying columns of the result's ``forecasts``, even if the run made no forecasts."""
    table = result.forecasts
    if table is None:
        if result._observed is None or result._steps is None:
            raise ValueError(
                "This result is from an earlier release, which did not keep the values of y. Run "
                "it again."
            )
        steps, blocks = result._steps, Predicted.of(result.pointwise, result)
        starts, stops = (result._observed["step"].searchsorted(edge) for edge in blocks)
        rows = np.concatenate([np.arange(*span) for span in zip(starts, stops, strict=True)])
        table = result._observed.iloc[rows].reset_index(drop=True)
        table["origin"] = result.pointwise.index.repeat(stops - starts)
        table["time"] = pd.Index(steps["time"])[table["step"]]
        numbers, zeros = steps["number"].to_numpy(), steps["zero"].to_numpy()
        table["lead"] = numbers[table["step"]] - zeros[table["origin"]]
    return table[[name for name in IDENTIFYING if name in table]].copy()


def series_names(result: LFOResult) -> list[object]:
    """The series that one model predicted together; empty if they have no names."""
    table = result.forecasts if result._observed is None else result._observed
    return [] if table is None or "series" not in table else table["series"].unique().tolist()


def scales_of(result: LFOResult, metric: str) -> np.ndarray | None:
    """What divides each value's absolute error in a scaled metric; None if that was not kept."""
    kind = metric.removesuffix("_of_median")
    for name in (kind, f"{kind}_of_median"):
        if name in result._per_value:
            return result._per_value[name]
        # An earlier release kept the naive error of each origin, squared for the RMSSE.
        table, by_origin = result.forecasts, (result._scales or {}).get(name)
        if by_origin is not None and table is not None and "target" not in table:
            return by_origin[pd.factorize(table["origin"])[0]] ** (0.5 if kind == "rmsse" else 1)
    return None


def kept_scales(result: LFOResult) -> dict[str, np.ndarray]:
    """Each value's divisor, by the name of every scaled metric for which the result has one."""
    return {name: scales for name in SCALED if (scales := scales_of(result, name)) is not None}


def have_same_data(first: LFOResult, second: LFOResult) -> bool:
    """Whether each time step holds the same values of y in both, in whatever order."""
    if first._data_digest == second._data_digest:
        return True
    if first._observed is None or second._observed is None:
        return False
    one, other = (
        table[["step", "observed"]].sort_values(["step", "observed"]).to_numpy()
        for table in (first._observed, second._observed)
    )
    return np.array_equal(one, other)


def paired_order(first: LFOResult, second: LFOResult) -> np.ndarray | None:
    """For each of the first result's values, the position of the same one among the second's.

    The results must have the same data and origins. None means that their tables were in different
    orders, and that no names of series tell which rows of a step correspond.
    """
    one, other = predicted_values(first), predicted_values(second)
    if (order := _order_by_names(one, other)) is not None:
        return order
    return np.arange(len(one)) if first._data_digest == second._data_digest else None


def _order_by_names(one: pd.DataFrame, other: pd.DataFrame) -> np.ndarray | None:
    names = [
        name for name in ("origin", "lead", "series", "target") if name in one and name in other
    ]
    mine, theirs = (pd.MultiIndex.from_frame(table[names]) for table in (one, other))
    if not (mine.is_unique and theirs.is_unique):
        return None
    order = theirs.get_indexer(mine)
    is_same = np.array_equal(one["observed"], other["observed"].to_numpy()[order])
    return order if is_same and (order >= 0).all() else None
