"""Running a NumPyro model, and reading its sample sites."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from numpyro import handlers

from sklfo.adapters._numpyro.conditionals import entry_log_density
from sklfo.adapters._program.backend import Refusal

Site = dict[str, Any]
Model = Callable[[], Any]


def sample_sites(model: Model, value_of: Callable[[Site], Any]) -> dict[str, Site]:
    """``value_of`` fills in each latent site."""
    names, unset = set[str](), {}

    def substitute(site: Site) -> Any:
        name = site["name"]
        names.add(name)
        if site["type"] == "param" and site["value"] is None:
            unset[name] = site
        if site["type"] == "plate" and site["args"][1] not in (None, site["args"][0]):
            raise Refusal(
                f"The plate {name!r} takes a random subsample, so its rows are not those of y. "
                "Leave out subsample_size."
            )
        if site["type"] != "sample" or site["is_observed"]:
            return None
        if name.endswith("_unobserved") and name.removesuffix("unobserved") + "observed" in names:
            imputed.add(name)  # by obs_mask. A density that needs these values will be NaN.
            return jnp.full(site["fn"].shape(), jnp.nan)
        return value_of(site)

    imputed: set[str] = set()
    seeded = handlers.substitute(handlers.seed(model, 0), substitute_fn=substitute)
    trace = handlers.trace(seeded).get_trace()
    for name in (name for name, site in unset.items() if jax.tree.leaves(site["value"])):
        raise Refusal(
            f"{name!r} is a numpyro.param, which NUTS would leave at its starting value. Give it a "
            "prior with numpyro.sample, or fix it with numpyro.handlers.substitute."
        )
    return {n: site for n, site in trace.items() if site["type"] == "sample" and n not in imputed}


def sites_at(model: Model, point: dict[str, Any]) -> dict[str, Site]:
    def value_of(site: Site) -> Any:
        name = site["name"]
        return transform_of(site)(point[name]) if name in point else None

    return sample_sites(model, value_of)


def started(model: Model, strategy: Callable[..., Any], key: Any) -> tuple[Site, dict[str, Site]]:
    """The unconstrained point that an initialisation strategy gives, and the observed sites."""

    def value_of(site: Site) -> Any:
        if site["fn"].support.is_discrete:
            raise Refusal(
                f"The latent site {site['name']!r} is discrete. Sum it out, as MixtureSameFamily "
                "does. If it is meant to observe y, pass y to its obs=."
            )
        return strategy(site)

    found = sample_sites(handlers.seed(model, key), value_of)
    terms = {name: found.pop(name) for name in list(found) if found[name]["is_observed"]}
    return {name: transform_of(site).inv(site["value"]) for name, site in found.items()}, terms


def transform_of(site: Site) -> Any:
    return dist.biject_to(site["fn"].support)


def is_factor(site: Site) -> bool:
    distribution = site["fn"]
    while isinstance(distribution, dist.ExpandedDistribution | dist.MaskedDistribution):
        distribution = distribution.base_dist
    return isinstance(distribution, dist.Unit)


def log_density(site: Site) -> Any:
    """Of each entry, without any ``handlers.scale``."""
    if is_factor(site):
        return site["fn"].log_prob(site["value"])
    return entry_log_density(site["fn"], site["value"])


def scaled(values: Any, scale: Any) -> Any:
    if scale is None:
        return values
    trailing = max(jnp.ndim(values) - jnp.ndim(scale), 0) if _leads(scale, values) else 0
    return values * jnp.reshape(scale, jnp.shape(scale) + (1,) * trailing)


def _leads(scale: Any, values: Any) -> bool:
    """Whether the scale is for leading axes, as it is if an event was split into entries."""
    shape, own = jnp.shape(values), jnp.shape(scale)
    return shape[: len(own)] == own and shape[len(shape) - len(own) :] != own
