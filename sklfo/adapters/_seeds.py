"""The seed that an adapter hands to a sampler."""

from typing import Any

from sklfo._runtime.seeds import as_seed, derive, fresh_seed


def seed_for_fit(random_state: Any, n_rows: int) -> int:
    """The size enters it, so that the folds of one search do not share their noise."""
    seed = as_seed(random_state)
    return derive(fresh_seed() if seed is None else seed, n_rows)
