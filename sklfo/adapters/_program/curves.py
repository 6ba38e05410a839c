"""Monotone curves of y that a model may observe, and finding the one that it does."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import least_squares
from scipy.special import expit

_MIN_ROWS, _MIN_LEVELS_TO_FIT = 4, 8


class Curve(NamedTuple):
    forward: Callable[[Any], Any]  # it must take complex numbers
    inverse: Callable[[Any], Any] | None  # None if the curve is known only at the data

    def slope(self, y: np.ndarray) -> np.ndarray:
        """By a complex step, which is exact. NaN where there is none, as for a root at zero."""
        first, second = (self.forward(y + step * 1j).imag / step for step in (1e-100, 1e-120))
        return np.where(np.isclose(first, second, 1e-6, 0), first, np.nan)


def _power(power: float, shift: float) -> Curve:
    if abs(power) < 1e-7:
        return Curve(lambda y: np.log(y + shift), lambda z: np.exp(z) - shift)
    return Curve(lambda y: (y + shift) ** power, lambda z: np.maximum(z, 0) ** (1 / power) - shift)


def _logit(low: float, high: float) -> Curve:
    return Curve(lambda y: np.log((y - low) / (high - y)), lambda z: low + (high - low) * expit(z))


def _arcsinh(centre: float, unit: float) -> Curve:
    return Curve(lambda y: np.arcsinh((y - centre) / unit), lambda z: centre + unit * np.sinh(z))


LINE = Curve(lambda y: y, lambda z: z)
USUAL = (
    *(LINE, _power(0, 0), _power(0, 1), _power(0.5, 0), _logit(0, 1), _arcsinh(0, 1)),
    Curve(np.exp, np.log),
    Curve(lambda y: np.arcsin(np.sqrt(y)), lambda z: np.sin(np.clip(z, 0, np.pi / 2)) ** 2),
)


def through(y: np.ndarray, values: np.ndarray, slopes: np.ndarray) -> Curve:
    y, values, slopes = (one[np.argsort(y)] for one in (y, values, slopes))
    return Curve(
        lambda x: np.interp(x.real, y, values) + (x - x.real) * np.interp(x.real, y, slopes), None
    )


def fitted_curves(y: np.ndarray, observed: np.ndarray) -> Iterator[Curve]:
    """The best of each family with two constants. Both arrays are flat and complete."""
    if len(np.unique(observed)) < _MIN_LEVELS_TO_FIT or not is_monotone(y, observed):
        return
    low, high, width = y.min(), y.max(), np.ptp(y)
    families: list[Callable[[float, float], Curve]] = [
        lambda a, b: _power(a + 0.3, 0),
        lambda a, b: _power(0, np.exp(a) * width - low),
        lambda a, b: _power(a + 0.3, np.exp(b) * width - low),
        lambda a, b: _logit(low - np.exp(a) * width, high + np.exp(b) * width),
        lambda a, b: _arcsinh(np.median(y) + a * width, np.exp(b) * y.std()),
    ]
    for family in families:

        def errors(constants: np.ndarray, family: Any = family) -> np.ndarray:
            x = family(*constants).forward(y)
            scale, shift = _best_line(x, observed)
            return np.nan_to_num((scale * x + shift - observed) / np.ptp(observed), nan=1.0)

        yield family(*least_squares(errors, [0.0, 0.0], xtol=1e-14, gtol=1e-14, max_nfev=200).x)


def exact_line(x: np.ndarray, observed: np.ndarray) -> tuple[float, float] | None:
    """The scale and shift that take x to what is observed, if there are any."""
    if len(x) and np.allclose(observed, x, 1e-6, 0):
        return 1.0, 0.0
    if len(x) < _MIN_ROWS or not np.ptp(x) * np.ptp(observed) > 0:
        return None
    scale, shift = _best_line(x, observed)
    # Single precision must pass, but not a logarithm over a narrow range.
    slack = min(1e-6 * np.abs(observed).max(), 1e-5 * np.ptp(observed))
    return (scale, shift) if (np.abs(scale * x + shift - observed) <= slack).all() else None


def is_monotone(y: np.ndarray, observed: np.ndarray) -> bool:
    steps = np.diff(observed[np.argsort(y)])
    return bool(len(y) >= _MIN_ROWS and steps.any() and ((steps >= 0).all() or (steps <= 0).all()))


def _best_line(x: np.ndarray, observed: np.ndarray) -> tuple[float, float]:
    centred = x - x.mean()
    scale = centred @ observed / (centred @ centred)
    return scale, observed.mean() - scale * x.mean()
