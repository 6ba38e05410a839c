"""The estimator for NumPyro models."""

from collections.abc import Callable, Sequence
from functools import partial
from types import ModuleType
from typing import Any

from sklfo._checks import import_extra
from sklfo.adapters._program.backend.arguments import Call, Convert, takes_no_data
from sklfo.adapters._program.backend.interface import Build, Provenance
from sklfo.adapters._program.estimator import ProgramEstimator


class NumPyroEstimator(ProgramEstimator):
    """Score a NumPyro model with NUTS, in double precision. Needs the ``numpyro`` extra.

    The model is traced on all rows and compiled once. Each fit switches the later rows off.

    Parameters
    ----------
    model : callable
        The model function: ``model(X, y)``, ``model(y)`` or with parameters named after columns
        of X. A function without parameters, such as ``lambda: model(y, 12)``, is a *built* model:
        it holds all rows, and you vouch for the constants that it takes from them.
    target : str or list of str, optional
        The observed site or ``factor`` to score. By default it is the site that observes y.
    model_kwargs : dict, optional
        Further arguments of the function. A search varies one as ``{"model__name": [...]}``.
    independent_rows : bool, default=False
        Declares that a built model holds no lags of y, which allows forecasts past lead 1.
    n_draws : int, default=4000
        In all chains together.
    n_chains : int, default=4
    n_warmup : int, default=1000
        Adaptation steps in each chain.
    n_particles : int, default=64
        For each draw's filter, if the model has latent states.
    nuts_kwargs : dict, optional
        Arguments for ``numpyro.infer.NUTS``, such as ``target_accept_prob``.
    random_state : int, RandomState or Generator, optional
    """

    _draws_masked_rows = True

    def __init__(
        self,
        model: Callable[..., Any],
        target: str | Sequence[str] | None = None,
        *,
        model_kwargs: dict[str, Any] | None = None,
        independent_rows: bool = False,
        n_draws: int = 4000,
        n_chains: int = 4,
        n_warmup: int = 1000,
        n_particles: int = 64,
        nuts_kwargs: dict[str, Any] | None = None,
        random_state: Any = None,
    ) -> None:
        self.model = model
        self.target = target
        self.model_kwargs = model_kwargs
        self.independent_rows = independent_rows
        self.n_draws = n_draws
        self.n_chains = n_chains
        self.n_warmup = n_warmup
        self.n_particles = n_particles
        self.nuts_kwargs = nuts_kwargs
        self.random_state = random_state

    def _build(self, call: Call | None) -> Build:
        return _backend().NumPyroBuild(call, partial(self.model, **self.model_kwargs or {}))

    def _built(self) -> tuple[Build, Provenance]:
        return self._build(None), Provenance()

    def _is_built(self) -> bool:
        return callable(self.model) and takes_no_data(self.model, self.model_kwargs or {})

    def _sampler_options(self) -> dict[str, Any]:
        return dict(self.nuts_kwargs or {})

    def _array_converter(self) -> Convert:
        return _backend().as_jax_array


def _backend() -> ModuleType:
    import_extra("numpyro", "numpyro")
    from sklfo.adapters._numpyro import build

    return build
