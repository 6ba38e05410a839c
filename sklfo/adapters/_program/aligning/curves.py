"""Monotone curves of y that a model may observe, and finding the one that it does.

A model that observes z = scale * g(y) + shift, such as log(y), is still scored on the scale of y.
That takes the slope of g for the Jacobian, and its inverse for forecasts. The code that applied g
is out of sight, so g is recognised from the pairs (y, z).
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import least_squares
from scipy.special import expit

# A line passes through any two points, so a match on very few rows could be chance.
_MIN_ROWS = 4
# Likewise for the distinct values under a fitted curve, which has up to four constants in all.
_MIN_LEVELS_TO_FIT = 8
# Far below what rounding can make of a line.
_MIN_SQUARED_CORRELATION = 0.99


class Curve(NamedTuple):
    """A monotone function g of y, and its inverse."""

    forward: Callable[[Any], Any]  # it must take complex numbers, for the sake of the slope
    inverse: Callable[[Any], Any] | None  # None if the curve is known only at the data

    def slope(self, y: np.ndarray) -> np.ndarray:
        """The derivative at y. It is NaN where there is none, as for a square root at zero.

        It is found by a complex step: g'(y) = Im g(y + ih) / h, with an error of order h**2 and no
        cancellation (Martins, Sturdza and Alonso 2003, "The complex-step derivative
        approximation"). Two tiny values of h agree unless the curve is vertical at y.
        """
        first, second = (self.forward(y + step * 1j).imag / step for step in (1e-100, 1e-120))
        return np.where(np.isclose(first, second, 1e-6, 0), first, np.nan)


def _power(power: float, shift: float) -> Curve:
    """(y + shift) ** power."""
    if abs(power) < 1e-7:  # up to scale and shift, the limit at 0 is the logarithm
        return Curve(lambda y: np.log(y + shift), lambda z: np.exp(z) - shift)
    return Curve(lambda y: (y + shift) ** power, lambda z: np.maximum(z, 0) ** (1 / power) - shift)


def _logit(low: float, high: float) -> Curve:
    """The logit of y's place between ``low`` and ``high``."""
    return Curve(lambda y: np.log((y - low) / (high - y)), lambda z: low + (high - low) * expit(z))


def _arcsinh(centre: float, unit: float) -> Curve:
    return Curve(lambda y: np.arcsinh((y - centre) / unit), lambda z: centre + unit * np.sinh(z))


IDENTITY = Curve(lambda y: y, lambda z: z)
USUAL_CURVES = (
    *(IDENTITY, _power(0, 0), _power(0, 1), _power(0.5, 0), _logit(0, 1), _arcsinh(0, 1)),
    Curve(np.exp, np.log),
    Curve(lambda y: np.arcsin(np.sqrt(y)), lambda z: np.sin(np.clip(z, 0, np.pi / 2)) ** 2),
)


def interpolated_curve(y: np.ndarray, values: np.ndarray, slopes: np.ndarray) -> Curve:
    """A curve that is known only by its values and slopes at these y, and has no inverse.

    It multiplies the imaginary part of its argument by the slope, for :meth:`Curve.slope` to find.
    """
    y, values, slopes = (one[np.argsort(y)] for one in (y, values, slopes))
    return Curve(
        lambda x: np.interp(x.real, y, values) + (x - x.real) * np.interp(x.real, y, slopes), None
    )


def fitted_curves(y: np.ndarray, observed: np.ndarray) -> Iterator[Curve]:
    """From each family of curves, the g that brings scale * g(y) + shift closest to ``observed``.

    The families have up to two constants, which are fitted by least squares. The caller must check
    whether a fit is exact. Both arrays are flat and have no NaN.
    """
    if len(np.unique(observed)) < _MIN_LEVELS_TO_FIT or not is_monotone(y, observed):
        return
    low, high, width = y.min(), y.max(), np.ptp(y)
    # Each search starts at a = b = 0. The exponentials keep all of y inside the curve's domain.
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
    """The (scale, shift) for which observed = scale * x + shift, up to rounding; None if none."""
    if len(x) and np.allclose(observed, x, 1e-6, 0):
        return 1.0, 0.0
    if len(x) < _MIN_ROWS or not np.ptp(x) * np.ptp(observed) > 0:
        return None
    scale, shift = _best_line(x, observed)
    # The first bound lets the rounding of single precision pass. The second keeps a logarithm,
    # which is nearly straight over a narrow range, from passing for a line.
    slack = min(1e-6 * np.abs(observed).max(), 1e-5 * np.ptp(observed))
    return (scale, shift) if (np.abs(scale * x + shift - observed) <= slack).all() else None


def may_be_lines(x: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """For each column of x, False if :func:`exact_line` is sure to find none to ``observed``.

    That is a single column, and NaN may stand in either. All are judged at once, by their
    correlation, since a wide y has too many to try one by one.
    """
    known = ~np.isnan(x + observed)
    one, other = (np.where(known, values, 0) for values in (x, observed))
    is_same = np.isclose(other, one, 1e-6, 0).all(axis=0)
    one, other = ((v - v.sum(axis=0) / known.sum(axis=0)) * known for v in (one, other))
    squared = (one * other).sum(axis=0) ** 2 / ((one**2).sum(axis=0) * (other**2).sum(axis=0))
    return is_same | ~(squared < _MIN_SQUARED_CORRELATION)


def is_monotone(y: np.ndarray, observed: np.ndarray) -> bool:
    """Whether ``observed`` only rises or only falls with y, on enough rows to tell."""
    steps = np.diff(observed[np.argsort(y)])
    return bool(len(y) >= _MIN_ROWS and steps.any() and ((steps >= 0).all() or (steps <= 0).all()))


def _best_line(x: np.ndarray, observed: np.ndarray) -> tuple[float, float]:
    """The slope and intercept of the least squares line."""
    centred = x - x.mean()
    scale = centred @ observed / (centred @ centred)
    return scale, observed.mean() - scale * x.mean()
