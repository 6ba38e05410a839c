"""Keeping compiled densities, which cost far more to build than to call."""

from collections.abc import Callable
from typing import Any

import joblib
import numpy as np

Density = Callable[[np.ndarray], np.ndarray]  # of unconstrained points, one per row
_MAX_KEPT = 6


class CompiledDensities:
    """The most recently used densities."""

    def __init__(self) -> None:
        self._kept: dict[tuple[str, str], Density] = {}

    def get(self, build: Callable[[Any, np.ndarray], Density], X: Any, y: np.ndarray) -> Density:
        """``build(X, y)``, unless it was built for equal data before."""
        key = build.__name__, joblib.hash((X, y))
        kept = self._kept.pop(key, None)
        density = self._kept[key] = build(X, y) if kept is None else kept
        for oldest in list(self._kept)[:-_MAX_KEPT]:
            self._kept.pop(oldest, None)
        return density
