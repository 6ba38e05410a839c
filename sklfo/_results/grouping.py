"""The scores of the rows, grouped by lead or by a label of the user's."""

from typing import Any

import numpy as np
import pandas as pd

from sklfo._input.tables import as_features, to_pandas


def by_lead(leadwise: pd.DataFrame | None, forecasts: pd.DataFrame | None) -> pd.DataFrame | None:
    """The table of ``LFOResult.by_lead``.

    ``leadwise`` sums over the values of a step, so a metric that ``forecasts`` has for each value
    is averaged from there instead.
    """
    if leadwise is None:
        return None
    table = leadwise.groupby(level="lead").mean()
    if forecasts is not None:
        names = [name for name in table if name in forecasts]
        table[names] = forecasts.groupby("lead")[names].mean().reindex(table.index)
    return table


def scores_by(
    forecasts: pd.DataFrame | None, metrics: list[str], labels: Any, n_rows: int | None
) -> pd.DataFrame:
    """The table of ``LFOResult.scores_by``, from the result's ``forecasts`` and metric names.

    ``n_rows`` is the length of the table that was scored, or None in a result stored without it.
    """
    if forecasts is None:
        raise ValueError(
            "This result has no scores for single rows. Run cross_validate_lfo with "
            "metrics=['elpd_row'], or with a forecast metric such as 'crps'."
        )
    keys = _group_keys(forecasts, labels, n_rows)
    # A metric of whole blocks, such as the energy score, is NaN for single rows and is dropped.
    scores = forecasts[[name for name in metrics if name in forecasts]].dropna(axis=1)
    # A group's RMSSE is the root of its mean square.
    roots = [name for name in ("rmsse", "rmsse_of_median") if name in scores]
    groups = scores.assign(**{name: scores[name] ** 2 for name in roots}).groupby(
        keys, observed=True, dropna=False
    )
    table = groups.mean()
    table[roots] = np.sqrt(table[roots])
    if "elpd_row" in table:
        table["elpd_row"] = groups["elpd_row"].sum()
    table.insert(0, "n_forecasts", groups.size())
    return table


def _group_keys(forecasts: pd.DataFrame, labels: Any, n_rows: int | None) -> list[pd.Series]:
    """The labels to group by, as columns with one entry for each row of ``forecasts``."""
    if isinstance(labels, str):
        if labels not in forecasts:
            raise ValueError(
                f"A result does not keep your table, so pass the labels themselves, as in "
                f"table[{labels!r}], or name a column of result.forecasts, such as 'lead'."
            )
        return [forecasts[labels]]
    if n_rows is None:
        raise ValueError("This result was stored without the rows' positions. Run it again.")
    table = to_pandas(as_features(labels))
    if len(table) != n_rows:
        raise ValueError(
            f"labels must hold one label for each of the {n_rows} rows of the table that was "
            f"scored, in its order; got {len(table)}."
        )
    chosen = table.iloc[forecasts["row"]].set_axis(forecasts.index)
    return [
        column.rename(name if isinstance(name, str) else None) for name, column in chosen.items()
    ]
