"""Turning the result of a panel from one layout into the other.

A *pooled* result has one score for each origin, of all series together. A result *by series* has a
score for each series and origin. The first can be split into its series, to read them one by one,
and the second added up, to stand beside a pooled one.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from sklfo._checks import listed
from sklfo._results.derived import with_scores, without_fits
from sklfo._results.result import LFOResult
from sklfo._results.values import IDENTIFYING, predicted_values, series_names

_NEEDS_VALUES = (
    "One model scored these series together, so the result has no scores for each. Run "
    "cross_validate_lfo with a forecast metric such as 'crps' or, for a long table, 'elpd_row'."
)


def split_by_series(result: LFOResult) -> dict[Any, LFOResult]:
    """A result for each series, whether they had one model or one each."""
    return dict(result.by_series or _members(result))


def of_series(result: LFOResult, series: Any) -> LFOResult:
    """The result of the named series. None stands for the whole result."""
    if series is None:
        return result
    parts = result.by_series or dict(_members(result, [series]))
    if series not in parts:
        raise choose_one("series", list(result.by_series or series_names(result)), series)
    return parts[series]


def choose_one(argument: str, names: list[Any], given: Any) -> ValueError:
    """The error for a ``"series"`` or a ``"target"`` that is not among these names."""
    shown, plural = listed([repr(name) for name in names]) or "none", argument.rstrip("s") + "s"
    return ValueError(
        f"Choose one of this result's {plural} ({shown}) with {argument}=; got {given!r}."
    )


def _members(result: LFOResult, only: list[Any] | None = None) -> Iterator[tuple[Any, LFOResult]]:
    """Each series of a pooled result, with the metrics that score single values.

    A series has an ELPD too if no origin predicts more than one value of it, for that value's own
    density is then the density of its block.
    """
    if not series_names(result):
        raise ValueError(
            "This result has no series to choose from (none are named). Name each row's series "
            "with series= in cross_validate_lfo, and add pooled=True for one model of them all."
        )
    if (forecasts := result.forecasts) is None:
        raise ValueError(_NEEDS_VALUES)
    metrics = _metrics_of_values(result)
    histories = {} if result._observed is None else _rows_by_series(result._observed)
    for name, rows in _rows_by_series(forecasts).items():
        if only is not None and name not in only:
            continue
        table = forecasts.iloc[rows].drop(columns="series").reset_index(drop=True)
        has_elpd = "elpd_row" in metrics and table["origin"].is_unique
        elpd = table.set_index("origin")["elpd_row"] if has_elpd else None
        per_value = {key: values[rows] for key, values in result._per_value.items()}
        part = with_scores(result, elpd, table, metrics, per_value)
        history = None if result._observed is None else result._observed.iloc[histories[name]]
        history = None if history is None else history.drop(columns="series")
        yield name, replace(part, _observed=history, _data_digest=f"{part._data_digest} {name!r}")


def _rows_by_series(table: pd.DataFrame) -> dict[Any, np.ndarray]:
    return table.groupby("series", sort=False).indices


def _metrics_of_values(result: LFOResult) -> list[str]:
    """The result's metrics that score each value, and not only whole steps or blocks."""
    table = result.forecasts
    return [n for n in result.totals if table is not None and n in table and table[n].notna().all()]


def on_one_layout(results: Mapping[Any, LFOResult]) -> dict[Any, LFOResult]:
    """The results, with those by series added up if any other is pooled."""
    pooled = [name for name, one in results.items() if one.by_series is None and series_names(one)]
    converted = dict(results)
    for name, result in results.items():
        if pooled and result.by_series is not None:
            try:
                converted[name] = _added_up(result, results[pooled[0]])
            except _Mismatch as mismatch:
                raise ValueError(
                    f"{pooled[0]!r}, which is pooled, and {name!r} were scored on different "
                    f"{mismatch}."
                ) from None
    return converted


class _Mismatch(ValueError):
    """Its text completes the sentence "They were scored on different ..."."""


def _added_up(result: LFOResult, pooled: LFOResult) -> LFOResult:
    """A result by series on the origins of a pooled one.

    The series' models are independent, so the joint log density of a block is the sum of theirs.
    """
    assert result.by_series is not None
    if lone := set(series_names(pooled)) ^ set(result.by_series):
        raise _Mismatch(
            f"series: only one of them has {listed(sorted(map(repr, lone)))}. Run both on the "
            "same series, or compare those that they share with by_series=True, shared_series=True"
        )
    wanted, tables, scores = predicted_values(pooled), [], []
    rows_of = _rows_by_series(wanted)
    for name, part in result.by_series.items():
        origins = _pooled_origins(name, part, wanted.iloc[rows_of.get(name, [])], pooled)
        scores.append(part.pointwise["elpd"][origins.index].set_axis(origins))
        table = predicted_values(part) if part.forecasts is None else part.forecasts
        tables.append(table.drop(columns=list(IDENTIFYING), errors="ignore"))
    # Each part's values are in the order in which the pooled result has those of its series.
    order = np.concatenate([rows_of[name] for name in result.by_series]).argsort()
    forecasts = pd.concat([wanted, pd.concat(tables).iloc[order].set_axis(wanted.index)], axis=1)
    parts = list(result.by_series.values())
    per_value = {
        key: np.concatenate([part._per_value[key] for part in parts])[order]
        for key in parts[0]._per_value
    }
    elpd = pd.concat(scores).groupby(level=0).sum() if "elpd" in result.totals else None
    own = ["mcse", "fit_origins", "warnings", "notes", "n_draws", "interval", "quantiles"]
    own += ["seasonal_period", "_signs", "_own_metrics", "_rests_on_few_draws", "_spoiled"]
    template = replace(without_fits(pooled, result.method), **{n: getattr(result, n) for n in own})
    forecasts = None if result.forecasts is None else forecasts
    return with_scores(template, elpd, forecasts, _metrics_of_values(result), per_value)


def _pooled_origins(
    name: Any, part: LFOResult, wanted: pd.DataFrame, pooled: LFOResult
) -> pd.Series:
    """For each scored origin of one series, the pooled origin that knows and predicts the same.

    ``wanted`` holds the values of that series which the pooled result predicted.
    """
    own = predicted_values(part)
    if part._steps is None or pooled._steps is None:
        raise _Mismatch("layouts, and one is from an earlier release. Run that one again")
    pooled_steps = pd.Index(pooled._steps["time"]).get_indexer(part._steps["time"])
    same_origins = len(own) == len(wanted) and (pooled_steps >= 0).all()
    # An origin is a number of known steps, and this series may have fewer steps than the panel. So
    # each pooled origin is converted to the number of this series' steps that lie before it.
    if not (
        same_origins
        and np.array_equal(own["time"], wanted["time"])
        and np.array_equal(own["origin"], pooled_steps.searchsorted(wanted["origin"]))
        and own["origin"].nunique() == wanted["origin"].nunique()
    ):
        raise _Mismatch(
            f"origins or horizons in series {name!r}. Use one cv for both, with a date as its "
            "first origin, and give every series a row for each time, with NaN where y is missing"
        )
    if not np.array_equal(own["observed"], wanted["observed"]):
        raise _Mismatch(f"data: y differs in series {name!r}")
    return pd.Series(wanted["origin"].to_numpy(), own["origin"]).groupby(level=0).first()
