"""The result of forecasts that were made elsewhere."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from sklfo._checks import counted, listed
from sklfo._results.combine import combine
from sklfo._results.derived import summary_scores, with_scores, without_fits
from sklfo._results.given.columns import numbers_in, quantile_columns, read_table
from sklfo._results.given.matching import matching_rows, unknown_series
from sklfo._results.result import LFOResult
from sklfo._results.values import kept_scales, predicted_values


def score_forecasts(table: Any, *, like: LFOResult, model: str | None = None) -> LFOResult:
    """Score forecasts that were made elsewhere, on the origins and the data of one of our results.

    Parameters
    ----------
    table : DataFrame
        A row for each value that ``like`` predicted, with these columns of ``like.forecasts``:

        - ``origin``, the number of time steps that the forecast knew. Or ``cutoff``, the last time
          that it knew.
        - ``time``, the time that it predicts. Or ``row``, that row's position in your data.
        - ``series``, in a panel.
        - ``mean``, and any quantiles, named as ``q0.05``.

        A column ``observed`` is checked against y. The names ``unique_id``, ``ds`` and ``y`` of
        statsforecast stand for ``series``, ``time`` and ``observed``.
    like : LFOResult
        A result of :func:`cross_validate_lfo` with the same origins and horizon.
    model : str, optional
        The column to take for ``mean``. Columns such as ``"<model>-lo-90"`` and ``"<model>-hi-90"``
        are then its quantiles, as in the output of statsforecast's ``cross_validation``.

    Returns
    -------
    LFOResult
        With ``method == "given"``, no ELPD, and every metric that the table supports: the absolute
        and squared errors; ``"mase"`` and ``"rmsse"`` if ``like`` has them; ``"wis"`` if there are
        quantiles; ``"coverage"`` and ``"interval_width"`` if those include the ends of the
        ``interval`` of ``like``; and the errors of the median if they include that.

    Raises
    ------
    ValueError
        If forecasts are missing, doubled or from other origins. The message names them.

    Examples
    --------
    >>> import pandas as pd
    >>> from sklfo import compare, cross_validate_lfo, score_forecasts
    >>> from sklfo.datasets import load_lake_huron
    >>> from sklfo.models import BayesianAR
    >>> X, y = load_lake_huron(return_X_y=True)
    >>> ours = cross_validate_lfo(BayesianAR(2), X, y, metrics="mase", random_state=0)
    >>> rows = [{"origin": i, "time": i, "mean": y[:i].mean()} for i in range(20, 98)]
    >>> results = {"AR(2)": ours, "mean so far": score_forecasts(pd.DataFrame(rows), like=ours)}
    >>> compare(results, metric="mase").index.tolist()
    ['AR(2)', 'mean so far']
    """
    if not isinstance(like, LFOResult):
        raise TypeError(f"like is a {type(like).__name__}, not a result of cross_validate_lfo.")
    if like.method == "loo":
        raise ValueError(
            "like was scored by leave-one-out, which has no origins to forecast from. Pass a "
            "result of cross_validate_lfo."
        )
    table = read_table(table, model)
    if like.by_series is None:
        return _scored(table, like)
    parts = {}
    for name, rows in _rows_by_series(table, like).items():
        try:
            parts[name] = _scored(rows, like.by_series[name])
        except ValueError as error:
            raise ValueError(f"In series {name!r}: {error}") from None
    return replace(combine(parts), skipped=dict(like.skipped))


def _rows_by_series(table: pd.DataFrame, like: LFOResult) -> dict[Any, pd.DataFrame]:
    """The table's rows for each series that had a model of its own. Skipped series are left out."""
    assert like.by_series is not None
    if "series" not in table:
        raise ValueError("like has several series, so the table needs the column 'series'.")
    rows = table.groupby("series", sort=False, observed=True, dropna=False).indices
    if unknown := set(rows) - set(like.by_series) - set(like.skipped):
        raise unknown_series(unknown, like.by_series)
    if absent := [repr(name) for name in like.by_series if name not in rows]:
        raise ValueError(
            f"The table is missing all forecasts for the series {listed(absent)}. Add them, or run "
            "like without those series."
        )
    return {name: table.iloc[rows[name]].drop(columns="series") for name in like.by_series}


def _scored(table: pd.DataFrame, like: LFOResult) -> LFOResult:
    """The result of a table's forecasts, beside the result of one model."""
    forecasts = predicted_values(like)
    rows = matching_rows(table, forecasts, like)
    quantiles = {level: numbers_in(rows, name) for level, name in quantile_columns(rows).items()}
    # The WIS of like can be compared only if both are taken from the same quantiles.
    ours = like.quantiles or ()
    levels = ours if ours and set(ours) <= set(quantiles) else tuple(quantiles)
    scales = kept_scales(like)
    mean, interval = numbers_in(rows, "mean"), like.interval or 0.9
    scores = summary_scores(
        forecasts["observed"].to_numpy(),
        mean,
        quantiles,
        scales,
        wis_levels=levels,
        interval=interval,
    )
    shown = {f"q{level:g}": values for level, values in quantiles.items()}
    forecasts = forecasts.assign(mean=mean, **shown, **scores)

    notes = []
    if n_unused := len(table) - len(rows):
        notes.append(f"y is missing for {counted(n_unused, 'forecast')} of the table.")
    if levels and levels != ours:
        notes.append(
            "The WIS is from other quantiles than those of like. To compare on it, run the other "
            f"models with quantiles={levels}."
        )
    if n_crossed := int((np.diff([*quantiles.values()], axis=0) < 0).any(axis=0).sum()):
        notes.append(
            f"In {counted(n_crossed, 'forecast')} a higher quantile lies below a lower one. They "
            "were scored as they are."
        )
    result = with_scores(without_fits(like, "given"), None, forecasts, list(scores), scales)
    signs = {name: 1 if name == "coverage" else -1 for name in scores}
    return replace(result, quantiles=levels, notes=notes, _signs=signs)
