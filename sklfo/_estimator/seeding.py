"""Random streams that depend on the seed and the origin, and on nothing else."""

import zlib
from typing import Any

from sklearn.base import clone

from sklfo._estimator.wrappers import final_estimator
from sklfo._runtime.seeds import as_seed, derive

FIT, FORECAST, TRANSFORM, SERIES = range(4)


def chosen_seed(estimator: Any, random_state: Any) -> int | None:
    """``random_state`` if given, else the Bayesian estimator's own."""
    candidates = [random_state, *_random_states(final_estimator(estimator)).values()]
    return as_seed(next((value for value in candidates if value is not None), None))


def series_seed(seed: int, name: Any) -> int:
    return seed if name is None else derive(seed, SERIES, zlib.crc32(str(name).encode()))


def with_pinned_transformers(estimator: Any, seed: int) -> Any:
    """A clone whose unseeded steps get one seed for all origins, so that features stay put."""
    pinned = clone(estimator, safe=False)
    unseeded = [name for name, value in _random_states(pinned).items() if value is None]
    _set(pinned, {name: derive(seed, TRANSFORM, i) for i, name in enumerate(unseeded)})
    return pinned


def clone_for_origin(estimator: Any, seed: int, origin: int) -> Any:
    fresh = clone(estimator, safe=False)
    final = final_estimator(fresh)
    _set(
        final, {name: derive(seed, FIT, origin, i) for i, name in enumerate(_random_states(final))}
    )
    return fresh


def _random_states(estimator: Any) -> dict[str, Any]:
    params = estimator.get_params() if hasattr(estimator, "get_params") else vars(estimator)
    return {k: params[k] for k in sorted(params) if k.rpartition("__")[2] == "random_state"}


def _set(estimator: Any, params: dict[str, int]) -> None:
    if hasattr(estimator, "set_params"):
        estimator.set_params(**params)
    else:
        vars(estimator).update(params)
