"""Distributions as one conditional for each entry, and as a family with plain parameters."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy.linalg import solve_triangular

_WRAPPERS = (dist.Independent, dist.ExpandedDistribution)
_OPTIONS = {"self", "validate_args", "is_sparse"}


class Family(NamedTuple):
    """``make(*parameters)`` is the distribution. Each parameter starts with the batch's axes."""

    make: Callable[..., Any]
    parameters: list[Any]


def batch_shape(distribution: Any, value: Any) -> tuple[int, ...]:
    own = jnp.shape(value)[: jnp.ndim(value) - distribution.event_dim]
    return jnp.broadcast_shapes(own, distribution.batch_shape)


def entry_log_density(distribution: Any, value: Any) -> Any:
    """Zero where the data are NaN. Entries that need such a value are NaN."""
    gaps = _gaps(value)
    if isinstance(distribution, _WRAPPERS):
        shape = jnp.broadcast_shapes(jnp.shape(value), distribution.shape())
        spread = (jnp if gaps is None else np).broadcast_to(value, shape)
        return entry_log_density(distribution.base_dist, spread)
    if not isinstance(distribution, dist.MaskedDistribution):
        distribution = by_entry(distribution, value)
    if gaps is None or distribution.event_dim:
        return distribution.log_prob(value)
    return jnp.where(gaps, 0, distribution.log_prob(np.where(gaps, np.nanmin(value), value)))


def _gaps(value: Any) -> np.ndarray | None:
    if isinstance(value, jax.core.Tracer) or not np.isnan(value).any():
        return None
    return np.isnan(value)


def is_masked(distribution: Any) -> bool:
    while isinstance(distribution, _WRAPPERS):
        distribution = distribution.base_dist
    return isinstance(distribution, dist.MaskedDistribution)


def by_entry(distribution: Any, value: Any) -> Any:
    """The distribution of each entry of ``value`` given the earlier ones, as far as is known."""
    while isinstance(distribution, (*_WRAPPERS, dist.MaskedDistribution)):
        distribution = distribution.base_dist
    gaps, value = _gaps(value), jnp.asarray(value)
    if isinstance(distribution, dist.GaussianRandomWalk):
        return dist.Normal(_lagged(value, -1), jnp.expand_dims(distribution.scale, -1))
    if type(distribution).__name__ == "GaussianStateSpace":
        before = _lagged(value, -2, getattr(distribution, "initial_value", None))
        mean = before @ jnp.swapaxes(distribution.transition_matrix, -1, -2)
        return dist.MultivariateNormal(mean, scale_tril=distribution.scale_tril[..., None, :, :])
    joint_normal = isinstance(
        distribution, dist.MultivariateNormal | dist.LowRankMultivariateNormal
    )
    if joint_normal and value.ndim == 1 and not distribution.batch_shape:
        root, errors = distribution.scale_tril, value - distribution.loc
        if gaps is not None:  # they are cut loose from the other entries
            loose = jnp.where(gaps[:, None] | gaps, np.eye(len(gaps)), root @ root.T)
            root, errors = jnp.linalg.cholesky(loose), jnp.where(gaps, 0, errors)
        shocks = solve_triangular(root, errors, lower=True)
        return dist.Normal(distribution.loc + jnp.tril(root, -1) @ shocks, jnp.diagonal(root))
    return distribution


def as_family(distribution: Any, value: Any) -> Family | None:
    """None for a distribution that its array arguments do not define, such as a mixture."""
    kind: Any = type(distribution)
    shape = batch_shape(distribution, value)
    names = [name for name in inspect.signature(kind.__init__).parameters if name not in _OPTIONS]
    if kind is dist.MultivariateNormal:
        names = ["loc", "scale_tril"]
    base = None
    if "base_dist" in names:  # zero-inflated, truncated or folded
        names.remove("base_dist")
        if (base := as_family(distribution.base_dist, value)) is None:
            return None
    if not all(
        name in distribution.arg_constraints and hasattr(distribution, name) for name in names
    ):
        return None
    parameters = []
    for name in names:
        constraint, array = (
            distribution.arg_constraints[name],
            jnp.asarray(getattr(distribution, name)),
        )
        own = array.shape[array.ndim - constraint.event_dim :]
        parameters.append(jnp.broadcast_to(array, shape + own))
    if base is None:
        return Family(_maker(kind, tuple(names), None), parameters)
    return Family(_maker(kind, tuple(names), base.make), parameters + base.parameters)


@functools.cache
def _maker(
    kind: type, names: tuple[str, ...], make_base: Callable[..., Any] | None
) -> Callable[..., Any]:
    """One function for each family, so that JAX compiles its sampler once."""

    def make(*values: Any) -> Any:
        base = {"base_dist": make_base(*values[len(names) :])} if make_base else {}
        return kind(**base, **dict(zip(names, values, strict=False)))

    return make


def _lagged(value: Any, axis: int, first: Any = None) -> Any:
    moved = jnp.moveaxis(value, axis, 0)
    start = jnp.broadcast_to(0.0 if first is None else first, moved.shape[1:])[None]
    return jnp.moveaxis(jnp.concatenate([start, moved[:-1]]), 0, axis)
