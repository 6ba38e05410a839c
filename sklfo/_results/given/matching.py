"""Finding, in a table of forecasts, the one row for each value that a result predicted.

A score on other values would not be comparable, so whatever is missing, doubled or extra is
refused.
"""

from typing import Any

import numpy as np
import pandas as pd

from sklfo._checks import counted, listed
from sklfo._input.calendar.clock import has_unit
from sklfo._input.labels import as_times, with_table_dates
from sklfo._results.blocks import Predicted
from sklfo._results.given.columns import numbers_in, quantile_columns
from sklfo._results.result import LFOResult
from sklfo._results.values import series_names

_N_QUOTED = 3  # forecasts that a message names
# How far the table's own y may be from ours, as a share of the largest value. statsforecast may
# keep it in single precision.
_OBSERVED_TOLERANCE = 1e-5
_SAME_ORIGINS = (
    "An origin is the number of time steps that a forecast knew, and a cutoff the last of their "
    "times. Forecast from the origins of like, or run like with the matching LeaveFutureOut."
)


def matching_rows(table: pd.DataFrame, wanted: pd.DataFrame, like: LFOResult) -> pd.DataFrame:
    """The table's rows in the order of ``wanted``, which are the values that ``like`` predicted.

    ``like`` is the result of one model. Forecasts of a y that is missing are passed over.
    """
    if like._steps is None:
        raise ValueError(
            "like is from an earlier release, which did not keep its time steps. Run it again."
        )
    labels = pd.Index(like._steps["time"])
    given = pd.DataFrame({"origin": _origins(table, labels, like)}, table.index)
    keys = _keys(table, wanted)
    given[keys] = table[keys]
    if "time" in keys:
        given["time"] = _as_labels(table["time"], labels)
        _require_inside_blocks(given, labels, like)
    if "series" in keys:
        known = series_names(like)
        if unknown := set(given["series"]).difference(known):
            raise unknown_series(unknown, known)

    mine, theirs = (pd.MultiIndex.from_frame(one[["origin", *keys]]) for one in (wanted, given))
    if theirs.has_duplicates:
        doubled = given[theirs.duplicated()].drop_duplicates()
        raise ValueError(
            f"The table has more than one forecast for {_named(doubled)}. Keep one of each. If it "
            "holds several models, score each on its own."
        )
    found = theirs.get_indexer(mine)
    if (found < 0).any():
        raise ValueError(
            f"The table is missing the forecasts for {_named(wanted[found < 0][given.columns])}. "
            f"Every value that like predicted needs one. {_SAME_ORIGINS}"
        )
    if "row" in keys:  # a row without a value of y is not among those observed, and may be passed
        assert like._observed is not None
        extra = given[~theirs.isin(mine) & given["row"].isin(like._observed["row"])]
        _require_none_outside(extra)
    rows = table.iloc[found]
    _require_sound(rows, wanted, wanted[given.columns])
    return rows


def unknown_series(unknown: set[Any], known: Any) -> ValueError:
    return ValueError(
        f"The table has forecasts for the series {listed(sorted(map(repr, unknown)))}, which like "
        f"did not score; it has {listed(sorted(map(repr, known)))}. Rename them, or leave them out."
    )


def _keys(table: pd.DataFrame, wanted: pd.DataFrame) -> list[str]:
    """The table's columns that, with the origin, tell the wanted values apart."""
    for place in (name for name in ("time", "row") if name in table):
        keys = [place, *(name for name in ("series", "target") if name in table and name in wanted)]
        if not wanted.duplicated(["origin", *keys]).any():
            if "series" in table and "series" not in wanted and table["series"].nunique() > 1:
                raise ValueError(
                    "The table has several series, but like has no names for any. Keep the rows of "
                    "its one series, or run it with series=."
                )
            return keys
    needed = "'series'" if "series" in wanted and "series" not in table else "'row'"
    raise ValueError(
        f"like predicts several values at one time, so the table needs the column {needed}, as in "
        "result.forecasts, to tell them apart."
    )


def _origins(table: pd.DataFrame, labels: pd.Index, like: LFOResult) -> np.ndarray:
    """Each row's origin, checked to be one of ``like``'s. Dates in that column are cutoffs."""
    name = "origin" if "origin" in table else "cutoff"
    column = table[name]
    if name == "origin" and pd.api.types.is_numeric_dtype(column):
        origins = numbers_in(table, name)
    elif has_unit(labels) or labels.dtype.kind in "iuf":
        origins = labels.searchsorted(_as_labels(column, labels), "right")
    else:
        origins = np.where((found := labels.get_indexer(column)) < 0, np.nan, found + 1)
    if len(others := pd.Index(column[~np.isin(origins, like.pointwise.index)]).unique()):
        own = like.pointwise.index
        own = own if name == "origin" and others.dtype.kind in "iuf" else labels[own[own > 0] - 1]
        raise ValueError(
            f"The table has forecasts from other origins than like: its {name} is "
            f"{listed(list(others.astype(str)), _N_QUOTED)}, where like has "
            f"{listed(list(own.astype(str)), _N_QUOTED)} ({len(own)} in all). {_SAME_ORIGINS}"
        )
    return origins.astype(np.int64)


def _as_labels(column: pd.Series, labels: pd.Index) -> pd.Index:
    """A column of times in the type of the result's time labels."""
    name = f"Column {column.name!r} of the table"
    times: pd.Index | None = pd.Index(np.asarray(column))
    if has_unit(labels):
        times = as_times(with_table_dates(column, name)[0], name)
    if isinstance(times, pd.DatetimeIndex) and isinstance(labels, pd.PeriodIndex):
        return times.tz_localize(None).to_period(labels.freq)
    if isinstance(times, pd.PeriodIndex) and isinstance(labels, pd.DatetimeIndex):
        by_period = pd.Series(labels, labels.tz_localize(None).to_period(times.freq))
        times = pd.Index(by_period[~by_period.index.duplicated()].reindex(times))
    if times is None or _kind(times) != _kind(labels):
        raise ValueError(
            f"{name} holds times such as {column.iloc[0]!r}, but those of like are such as "
            f"{labels[-1]!r}. Give them in that form or, if like has only row numbers, run it with "
            "the times as groups=."
        )
    return times.tz_convert(labels.tz) if getattr(labels, "tz", None) else times


def _kind(times: pd.Index) -> tuple[Any, ...]:
    """What must be equal for two indexes of times to be compared."""
    if isinstance(times, pd.PeriodIndex):
        return (times.dtype,)
    return has_unit(times), times.dtype.kind in "iuf", getattr(times, "tz", None) is None


def _require_inside_blocks(given: pd.DataFrame, labels: pd.Index, like: LFOResult) -> None:
    """Refuse forecasts for a time that their origin does not predict."""
    places = like.pointwise.index.get_indexer(given["origin"])
    firsts, stops = (edge[places] for edge in Predicted.of(like.pointwise, like))
    steps = labels.get_indexer(given["time"])
    _require_none_outside(given[(steps < firsts) | (steps >= stops)])


def _require_none_outside(extra: pd.DataFrame) -> None:
    if len(extra):
        raise ValueError(
            f"The table has forecasts that like does not make, for {_named(extra)}. Leave them "
            f"out, or run like with their horizon and gap. {_SAME_ORIGINS}"
        )


def _require_sound(rows: pd.DataFrame, wanted: pd.DataFrame, names: pd.DataFrame) -> None:
    """Refuse forecasts that are no numbers, or that are of another y."""
    columns = ["mean", *quantile_columns(rows).values()]
    forecasts = np.column_stack([numbers_in(rows, name) for name in columns])
    if (lacking := ~np.isfinite(forecasts).all(axis=1)).any():
        raise ValueError(
            f"The table is missing the forecasts for {_named(names[lacking])}: it has NaN or "
            "infinity there. Fill them in, as from a simpler model."
        )
    if "observed" in rows:
        ours, theirs = wanted["observed"].to_numpy(), numbers_in(rows, "observed")
        if (differs := np.abs(theirs - ours) > _OBSERVED_TOLERANCE * np.abs(ours).max()).any():
            raise ValueError(
                f"The table's own y differs from that of like for {_named(names[differs])}: the "
                f"first is {theirs[differs][0]:g} and not {ours[differs][0]:g}. Forecast the same "
                "series, and undo any transform of y."
            )


def _named(forecasts: pd.DataFrame) -> str:
    """Such as "2 values (origin 20, time 2024-01-21; origin 21, time 2024-01-22)"."""
    shown = forecasts.head(_N_QUOTED).astype(str).to_dict("records")
    texts = [", ".join(f"{name} {value}" for name, value in one.items()) for one in shown]
    more = "; ..." if len(forecasts) > _N_QUOTED else ""
    return f"{counted(len(forecasts), 'value')} ({'; '.join(texts)}{more})"
