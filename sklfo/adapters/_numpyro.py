"""NumPyro models."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from sklfo._checks import import_extra
from sklfo.adapters._compiled import Density
from sklfo.adapters._program_old import ProgramAdapter, Shapes


class NumPyroEstimator(ProgramAdapter):
    """Score a NumPyro model with NUTS, in double precision. Needs the ``numpyro`` extra.

    Parameters
    ----------
    model : callable
        The model function: ``model(X, y)``, ``model(y)`` or with parameters named after columns
        of X. One site must observe ``y``, or ``y`` without its first few rows, and no latent site
        may grow with the series.
    n_draws : int, default=4000
        In all chains together.
    n_chains : int, default=4
    n_warmup : int, default=1000
        Adaptation steps in each chain.
    nuts_kwargs : dict, optional
        Arguments for ``numpyro.infer.NUTS``, such as ``target_accept_prob``.
    random_state : int, RandomState or Generator, optional
    """

    def __init__(
        self,
        model: Callable[..., Any],
        *,
        n_draws: int = 4000,
        n_chains: int = 4,
        n_warmup: int = 1000,
        nuts_kwargs: dict[str, Any] | None = None,
        random_state: Any = None,
    ) -> None:
        self.model = model
        self.n_draws = n_draws
        self.n_chains = n_chains
        self.n_warmup = n_warmup
        self.nuts_kwargs = nuts_kwargs
        self.random_state = random_state

    def _bound(self, X: Any, y: np.ndarray) -> Callable[[], Any]:
        return partial(self.model, **self._arguments(X, y))

    def _inspect(self, X: Any, y: np.ndarray) -> tuple[Shapes, dict[str, np.ndarray]]:
        numpyro = import_extra("numpyro", "numpyro")
        handlers, shapes, observed = numpyro.handlers, {}, {}
        with _double_precision():
            seeded = handlers.seed(self._bound(X, y), 0)
            started = handlers.substitute(seeded, substitute_fn=numpyro.infer.init_to_uniform)
            for name, site in handlers.trace(started).get_trace().items():
                if site["type"] != "sample":
                    continue
                if not site["is_observed"]:
                    shapes[name] = _unconstrained_shape(name, site)
                elif not isinstance(site["fn"], numpyro.distributions.Unit):  # numpyro.factor
                    observed[name] = np.asarray(site["value"])
        return shapes, observed

    def _run(
        self, X: Any, y: np.ndarray, seed: int, length: int
    ) -> tuple[dict[str, np.ndarray], int]:
        infer, jax = import_extra("numpyro.infer", "numpyro"), import_extra("jax", "numpyro")
        with _double_precision():
            mcmc = infer.MCMC(
                infer.NUTS(self._bound(X, y), **(self.nuts_kwargs or {})),
                num_warmup=self.n_warmup,
                num_samples=length,
                num_chains=self.n_chains,
                postprocess_fn=lambda unconstrained: unconstrained,
                chain_method="vectorized",
                progress_bar=False,
            )
            mcmc.run(jax.random.PRNGKey(seed))
            chains = {
                name: np.asarray(v) for name, v in mcmc.get_samples(group_by_chain=True).items()
            }
            return chains, int(mcmc.get_extra_fields()["diverging"].sum())

    def _target_density(self, X: Any, y: np.ndarray) -> Density:
        numpyro, model = import_extra("numpyro", "numpyro"), self._bound(X, y)

        def density(unconstrained: dict[str, Any]) -> Any:
            values = numpyro.infer.util.constrain_fn(model, (), {}, unconstrained)
            site = numpyro.handlers.trace(numpyro.handlers.substitute(model, values)).get_trace()[
                self._target
            ]
            distribution = site["fn"]
            while isinstance(distribution, numpyro.distributions.Independent):
                distribution = distribution.base_dist
            return distribution.log_prob(site["value"]) * (
                1 if site["scale"] is None else site["scale"]
            )

        return self._over_draws(density)

    def _joint_density(self, X: Any, y: np.ndarray) -> Density:
        energy = import_extra("numpyro.infer.util", "numpyro").potential_energy
        model = self._bound(X, y)
        return self._over_draws(lambda unconstrained: -energy(model, (), {}, unconstrained))

    def _over_draws(self, function: Callable[..., Any]) -> Density:
        jax = import_extra("jax", "numpyro")
        compiled = jax.jit(jax.vmap(function))

        def evaluate(points: np.ndarray) -> np.ndarray:
            with _double_precision():
                return np.asarray(compiled(self._unflatten(points)))

        return evaluate


def _unconstrained_shape(name: str, site: dict[str, Any]) -> tuple[int, ...]:
    if site["fn"].support.is_discrete:
        raise ValueError(
            f"The latent site {name!r} is discrete. Sum it out, as MixtureSameFamily does."
        )
    transform = import_extra("numpyro.distributions", "numpyro").biject_to(site["fn"].support)
    return tuple(transform.inverse_shape(np.shape(site["value"])))


def _double_precision() -> Any:
    """A context, so that the user's own JAX setting is left alone."""
    jax = import_extra("jax", "numpyro")
    owner = jax if hasattr(jax, "enable_x64") else import_extra("jax.experimental", "numpyro")
    return owner.enable_x64(True)
