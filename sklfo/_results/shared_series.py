"""Keeping to the series that every model scored, where some were skipped."""

from collections.abc import Mapping
from typing import Any

from sklfo._checks import listed
from sklfo._results.combine import combine
from sklfo._results.result import LFOResult


def on_shared_series(results: Mapping[Any, LFOResult]) -> tuple[dict[Any, LFOResult], list[Any]]:
    """The results cut down to the series that all of them have, and the names of the others."""
    shared, left_out = shared_and_other({key: one._parts for key, one in results.items()}, results)
    kept = {key: combine({n: result._parts[n] for n in shared}) for key, result in results.items()}
    return kept, left_out


def shared_and_other(
    parts: Mapping[Any, Mapping[Any, LFOResult]], results: Mapping[Any, LFOResult]
) -> tuple[list[Any], list[Any]]:
    """The series that every model has among its ``parts``, and those that some lack or skipped."""
    names = dict.fromkeys(name for one in parts.values() for name in one)
    shared = dict.fromkeys(name for name in names if all(name in one for one in parts.values()))
    if not shared:
        raise ValueError("The results share no series. Run the models on the same table.")
    names |= dict.fromkeys(name for result in results.values() for name in result.skipped)
    return list(shared), [name for name in names if name not in shared]


def left_out_message(names: list[Any]) -> str:
    shown = listed([repr(name) for name in names])
    return f"{len(names)} series were left out, because not every model scored them: {shown}."
