"""Whether results were scored on the same forecasting task, so that their origins pair up."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from sklfo._checks import listed
from sklfo._results.blocks import blocks_by_series
from sklfo._results.result import LFOResult
from sklfo._results.values import have_same_data


def require_results(results: Mapping[Any, LFOResult], caller: str) -> None:
    """Raise unless the function named ``caller`` was given a dict of results."""
    if not isinstance(results, Mapping) or not results:
        raise ValueError(
            f"{caller} needs a dict of results by name, such as {{'AR(2)': result, ...}}."
        )
    for name, result in results.items():
        if not isinstance(result, LFOResult):
            raise TypeError(
                f"{name!r} is a {type(result).__name__}, not a result of cross_validate_lfo."
            )


def require_comparable(results: Mapping[Any, LFOResult]) -> None:
    """Raise unless all the results were scored on the same forecasting task."""
    (first_name, first), *others = results.items()
    for name, result in others:
        mismatch = find_mismatch(first, result)
        if mismatch is None and (first.method == "loo") != (result.method == "loo"):
            mismatch = "tasks: one is leave-one-out, which sees the future. Score both in one way"
        if mismatch is not None:
            raise ValueError(f"{first_name!r} and {name!r} were scored on different {mismatch}.")


def find_mismatch(first: LFOResult, second: LFOResult) -> str | None:
    """Why two results cannot be paired origin by origin, or None if they can.

    The text completes the sentence "They were scored on different ...", and lacks its full stop.
    """
    lone = [
        f"{name!r}{' (skipped)' if name in other.skipped else ''}"
        for one, other in [(first, second), (second, first)]
        for name in one.by_series or ()
        if name not in (other.by_series or ())
    ]
    if lone:
        return (
            f"series: only one of them has {listed(lone)}. Pass shared_series=True to "
            "compare or stack, which leaves those out"
        )
    for setting in ("horizon", "gap"):
        values = getattr(first, setting), getattr(second, setting)
        if values[0] != values[1]:
            return f"{setting}s ({values[0]} and {values[1]}). Use one cv for all models"
    if (first.by_series is None) != (second.by_series is None) or not all(
        have_same_data(part, second._parts[name]) for name, part in first._parts.items()
    ):
        return (
            "data: y or its time steps differ. To compare a model of a transformed y, wrap it in "
            "TransformedTargetRegressor"
        )
    if set(first.pointwise.index) != set(second.pointwise.index):
        return "origins. Use one cv for all models"
    blocks = blocks_by_series(second)
    if not all(np.array_equal(one, blocks[name]) for name, one in blocks_by_series(first).items()):
        return "horizons or gaps at some origins. Use one cv for all models"
    return None
