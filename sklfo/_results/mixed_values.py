"""A mixture's forecast of each single value, and its scores, from those of the parts.

With weights w_k, the mixture's mean is sum_k(w_k * mean_k), and so are its density and its mean
squared error. Its quantiles, CRPS and PIT come from the sketches that the parts keep of their
distributions. No metric is ever a mere average of the parts' metrics.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from sklfo._numerics.forecast import interval_ends
from sklfo._numerics.sketch import SketchMixture
from sklfo._results.derived import summary_scores
from sklfo._results.result import SKETCH, LFOResult
from sklfo._results.values import kept_scales, paired_order, predicted_values

# Values are mixed in chunks to bound memory. This limits a chunk's values * models * sketch points.
_KNOTS_PER_CHUNK = 2**20


class MixedValues(NamedTuple):
    """The arguments of ``with_scores`` that follow the ELPD."""

    forecasts: pd.DataFrame | None
    metrics: list[str]
    per_value: dict[str, np.ndarray]


def mixed_values(
    parts: list[LFOResult], weights_by_origin: pd.DataFrame, wanted: Sequence[str]
) -> MixedValues:
    """The mixture's forecasts, with those of the ``wanted`` metrics that can be had for it."""
    first, tables, sketches = parts[0], [], []
    for part in parts:
        if part.forecasts is None or (order := paired_order(first, part)) is None:
            return MixedValues(None, [], {})
        tables.append(part.forecasts.iloc[order])
        sketches += [part._per_value[SKETCH][order]] if SKETCH in part._per_value else []
    table = predicted_values(first)
    weights, observed = weights_by_origin.loc[table["origin"]].to_numpy(), table["observed"]
    of_parts = {
        name: np.column_stack([one[name] for one in tables])
        for name in ("mean", "rmse", "crps", "elpd_row")
        if all(name in one for one in tables)
    }

    scores, per_value = dict[str, np.ndarray](), dict[str, np.ndarray]()
    if "elpd_row" in of_parts:
        scores["elpd_row"] = logsumexp(of_parts["elpd_row"] + np.log(weights), axis=1)
    if "rmse" in of_parts:
        scores["rmse"] = np.sqrt((weights * of_parts["rmse"] ** 2).sum(axis=1))
    if "mean" in of_parts:
        table["mean"] = mean = (weights * of_parts["mean"]).sum(axis=1)
        per_value = kept_scales(first)
        quantiles, of_sketches = dict[float, np.ndarray](), dict[str, np.ndarray]()
        shown, interval = tuple[float, ...](), first.interval or 0.9
        if len(sketches) == len(parts):
            shown = first.quantiles or ()
            arguments = np.column_stack(sketches), weights, of_parts.get("crps")
            quantiles, of_sketches = _from_sketches(*arguments, shown, interval)
            per_value[SKETCH] = of_sketches.pop(SKETCH)
        table = table.assign(**{f"q{level:g}": quantiles[level] for level in shown})
        scores |= summary_scores(
            observed.to_numpy(), mean, quantiles, per_value, wis_levels=shown, interval=interval
        )
        scores |= of_sketches

    own = {name for part in parts for name in part._own_metrics}
    metrics = [name for name in wanted if name in scores and name not in own]
    table = table.assign(**{name: scores[name] for name in metrics})
    return MixedValues(table if metrics or "mean" in table else None, metrics, per_value)


def _from_sketches(
    sketches: np.ndarray,
    weights: np.ndarray,
    crps: np.ndarray | None,
    shown: Sequence[float],
    interval: float,
) -> tuple[dict[float, np.ndarray], dict[str, np.ndarray]]:
    """The mixture's quantiles by level, and by name its other scores and its own sketches.

    The coverage needs no quantiles: y is in the interval from level a to level b just if
    P(X <= y) >= a and P(X < y) < b, and the sketches hold both probabilities exactly.
    """
    low, high = interval_ends(interval)
    levels, rng = [*shown, 0.5, low, high], np.random.default_rng(0)
    size = max(1, _KNOTS_PER_CHUNK // (weights.shape[1] * sketches["offsets"][0].size))
    quantiles, chunks = [], []
    for start in range(0, len(weights), size):
        values = slice(start, start + size)
        mixture = SketchMixture(sketches[values], weights[values])
        below, tied = mixture.below, mixture.tied
        quantiles.append(mixture.quantiles(levels))
        chunks.append(
            {
                SKETCH: mixture.sketches(),
                "coverage": ((below + tied >= low) & (below < high)).astype(float),
                "pit": below + tied * rng.random(len(tied)),
            }
            | ({} if crps is None else {"crps": mixture.crps(crps[values])})
        )
    found = {name: np.concatenate([chunk[name] for chunk in chunks]) for name in chunks[0]}
    return dict(zip(levels, np.hstack(quantiles), strict=True)), found
