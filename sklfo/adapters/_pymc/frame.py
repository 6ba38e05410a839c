"""An affine map in front of the parameters, whose values can change after compiling.

nutpie takes no metric and no start at run time. It can sample whitened parameters instead.
"""

from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from sklfo.adapters._chains import Start
from sklfo.adapters._program.backend import Arrays


class Frame:
    def __init__(self, example: Arrays) -> None:
        self._example = example
        self._ends = np.cumsum([np.size(one) for one in example.values()]).tolist()
        self.data = [
            pytensor.shared(value, name=f"frame_{name}")
            for name, value in zip(("shift", "scale", "mixing"), self._identity(), strict=True)
        ]

    def set(self, start: Start | None, first: Arrays) -> None:
        """Whiten for ``start``, and have the sampler's ``first`` point stand for its mean."""
        shift, scale, mixing = self._identity()
        if start is not None:
            shift = start.coloured(-np.concatenate([np.ravel(first[n]) for n in self._example]))
            dense = start.factor.ndim == 2
            scale, mixing = (0 * scale, start.factor) if dense else (start.factor, mixing)
        for shared, value in zip(self.data, (shift, scale, mixing), strict=True):
            shared.set_value(np.ascontiguousarray(value))

    def applied(self, variables: list[Variable]) -> list[Variable]:
        (shift, scale, mixing), z = self.data, pt.concatenate([one.ravel() for one in variables])
        mixed = slice(0, mixing.shape[0])
        parts = self._named(pt.inc_subtensor((shift + scale * z)[mixed], z[mixed] @ mixing), ())
        pairs = zip(parts.values(), variables, strict=True)
        return [part.astype(one.type.dtype) for part, one in pairs]

    def coloured(self, z: np.ndarray) -> Arrays:
        """The same map, of points on the last axis."""
        shift, scale, mixing = (shared.get_value() for shared in self.data)
        points = shift + scale * z
        points[..., : len(mixing)] += z[..., : len(mixing)] @ mixing
        return self._named(points, z.shape[:-1])

    def _identity(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Its matrix is tiny, so that a cold fit does not pay for it."""
        return np.zeros(self._ends[-1]), np.ones(self._ends[-1]), np.zeros((1, 1))

    def _named(self, flat: Any, leading: tuple[int, ...]) -> dict[str, Any]:
        return {
            name: flat[..., end - np.size(one) : end].reshape((*leading, *np.shape(one)))
            for (name, one), end in zip(self._example.items(), self._ends, strict=True)
        }
