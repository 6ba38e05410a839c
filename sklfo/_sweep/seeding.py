"""Random streams that depend on the seed and the origin, and on nothing else."""

import copy
import zlib
from numbers import Integral
from typing import Any

import numpy as np
from sklearn.base import clone

from sklfo._input.wrappers import final_estimator

FIT, FORECAST, TRANSFORM, SERIES = range(4)


def as_seed(random_state: Any) -> int | None:
    """An integer for any kind of seed. A generator is copied, so it is not advanced."""
    if random_state is None:
        return None
    if isinstance(random_state, np.random.RandomState | np.random.Generator):
        return int.from_bytes(copy.deepcopy(random_state).bytes(8), "little")
    if isinstance(random_state, Integral) and int(random_state) >= 0:
        return int(random_state)
    raise ValueError(
        "random_state must be None, a non-negative integer or a NumPy random generator; "
        f"got {random_state!r}."
    )


def chosen_seed(estimator: Any, random_state: Any) -> int | None:
    """``random_state`` if given, else the Bayesian estimator's own."""
    candidates = [random_state, *_random_states(final_estimator(estimator)).values()]
    return as_seed(next((value for value in candidates if value is not None), None))


def fresh_seed() -> int:
    return int(np.random.default_rng().integers(2**63))


def derive(seed: int, *keys: int) -> int:
    return int(np.random.SeedSequence(seed, spawn_key=keys).generate_state(1)[0] >> 1)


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
