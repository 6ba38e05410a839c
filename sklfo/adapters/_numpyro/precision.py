"""Double precision, as a context, so that the user's own JAX setting is left alone."""

import functools
import importlib
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax

P = ParamSpec("P")
T = TypeVar("T")


def in_double_precision(function: Callable[P, T]) -> Callable[P, T]:
    owner = jax if hasattr(jax, "enable_x64") else importlib.import_module("jax.experimental")

    @functools.wraps(function)
    def run(*args: P.args, **kwargs: P.kwargs) -> T:
        with owner.enable_x64(True):
            return function(*args, **kwargs)

    return run
