"""PyMC models."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from sklfo._checks import import_extra
from sklfo.adapters._compiled import Density
from sklfo.adapters._program_old import ProgramAdapter, Shapes


class PyMCEstimator(ProgramAdapter):
    """Score a PyMC model, given the function that builds it. Needs the ``pymc`` extra.

    Parameters
    ----------
    model : callable
        Builds the model from the data, as ``model(X, y)``, ``model(y)`` or with parameters named
        after columns of X. It may return the ``pm.Model`` or just declare its variables. One
        variable must observe ``y``, or ``y`` without its first few rows, and no latent variable
        may grow with the series.
    n_draws : int, default=4000
        In all chains together.
    n_chains : int, default=4
    n_warmup : int, default=1000
        Tuning steps in each chain.
    sample_kwargs : dict, optional
        More arguments for ``pm.sample``, such as ``target_accept`` or ``cores``.
    random_state : int, RandomState or Generator, optional
    """

    def __init__(
        self,
        model: Callable[..., Any],
        *,
        n_draws: int = 4000,
        n_chains: int = 4,
        n_warmup: int = 1000,
        sample_kwargs: dict[str, Any] | None = None,
        random_state: Any = None,
    ) -> None:
        self.model = model
        self.n_draws = n_draws
        self.n_chains = n_chains
        self.n_warmup = n_warmup
        self.sample_kwargs = sample_kwargs
        self.random_state = random_state

    def _build(self, X: Any, y: np.ndarray) -> Any:
        pm = import_extra("pymc", "pymc")
        with pm.Model(model=None) as context:
            returned = self.model(**self._arguments(X, y))
        return returned if isinstance(returned, pm.Model) else context

    def _inspect(self, X: Any, y: np.ndarray) -> tuple[Shapes, dict[str, np.ndarray]]:
        model = self._build(X, y)
        point = _compile([], _unconstrained_shapes(model))()
        shapes = {v.name: tuple(map(int, s)) for v, s in zip(model.value_vars, point, strict=True)}
        values = _compile([], [model.rvs_to_values[rv] for rv in model.observed_RVs])()
        return shapes, {
            rv.name: np.asarray(v) for rv, v in zip(model.observed_RVs, values, strict=True)
        }

    def _run(
        self, X: Any, y: np.ndarray, seed: int, length: int
    ) -> tuple[dict[str, np.ndarray], int]:
        # Overflow during tuning, and a slow BLAS, say nothing about the draws.
        warnings.filterwarnings("ignore", "PyTensor could not link to a BLAS")
        options = {"cores": 1, "progressbar": False, "compute_convergence_checks": False}
        trace = np.errstate(all="ignore")(import_extra("pymc", "pymc").sample)(
            length,
            tune=self.n_warmup,
            chains=self.n_chains,
            random_seed=seed,
            model=self._build(X, y),
            idata_kwargs={"include_transformed": True},
            **(options | (self.sample_kwargs or {})),
        )
        statistics = trace["sample_stats"]
        n_divergent = int(statistics["diverging"].sum()) if "diverging" in statistics else 0
        absent = [name for name in self._shapes if name not in trace["posterior"]]
        if absent:
            raise ValueError(f"The sampler did not keep {absent[0]!r}. Use nuts_sampler='pymc'.")
        return {name: trace["posterior"][name].to_numpy() for name in self._shapes}, n_divergent

    def _target_density(self, X: Any, y: np.ndarray) -> Density:
        model = self._build(X, y)
        variable = model[self._target]
        (density,) = model.logp(vars=[variable], sum=False)
        if density.ndim:
            return self._over_draws(model, density)
        return self._by_prefixes(model, variable, y[self._n_conditioned :])

    def _by_prefixes(self, model: Any, variable: Any, y: np.ndarray) -> Density:
        """Split a joint density, such as pm.AR's, into each row given the earlier ones."""
        pm, tensor = import_extra("pymc", "pymc"), import_extra("pytensor.tensor", "pymc")
        prefix = tensor.tensor(dtype=variable.dtype, shape=(None, *y.shape[1:]))
        (density,) = model.replace_rvs_by_values([pm.logp(variable, prefix, warn_rvs=False)])
        of_prefix = self._over_draws(model, density, prefix)
        shortest = getattr(variable.owner.op, "ar_order", 0) + 1

        def evaluate(points: np.ndarray) -> np.ndarray:
            totals = np.zeros((len(points), len(y) + 1))
            for length in range(min(shortest, len(y)), len(y) + 1):
                try:
                    totals[:, length] = of_prefix(points, y[:length].astype(variable.dtype))
                except (ValueError, IndexError, AssertionError) as error:
                    raise ValueError(
                        f"{variable.name!r} has one joint density, which cannot be evaluated on "
                        "the first rows alone. Write it as each row given the earlier ones."
                    ) from error
            with np.errstate(invalid="ignore"):
                return np.where(totals[:, :-1] == -np.inf, -np.inf, np.diff(totals, axis=1))

        return evaluate

    def _joint_density(self, X: Any, y: np.ndarray) -> Density:
        model = self._build(X, y)
        if model.discrete_value_vars:  # these cannot be moved
            return lambda points: np.full(len(points), np.nan)
        return self._over_draws(model, model.logp())

    def _over_draws(self, model: Any, graph: Any, *inputs: Any) -> Callable[..., np.ndarray]:
        """A function of the points and ``inputs`` that evaluates the graph at every point."""
        from pymc.logprob.utils import local_check_parameter_to_ninf_switch
        from pytensor import tensor
        from pytensor.graph import rewrite_graph, vectorize_graph
        from pytensor.graph.rewriting.basic import in2out

        # Parameter checks would raise for the whole batch; as switches they give one draw -inf.
        checks = in2out(local_check_parameter_to_ninf_switch)
        graph = rewrite_graph(graph, include=(), custom_rewrite=checks, clone=False)
        batched = {
            v: tensor.tensor(dtype=v.dtype, shape=(None, *v.type.shape)) for v in model.value_vars
        }
        function = _compile([*batched.values(), *inputs], [vectorize_graph(graph, batched)])

        def evaluate(points: np.ndarray, *arguments: np.ndarray) -> np.ndarray:
            values = self._unflatten(points)
            arrays = [values[v.name].astype(v.dtype) for v in batched]
            with np.errstate(all="ignore"):
                return function(*arrays, *arguments)[0]

        return evaluate


def _unconstrained_shapes(model: Any) -> list[Any]:
    shapes = []
    for rv in model.free_RVs:
        transform = model.rvs_to_transforms[rv]
        shapes.append((rv if transform is None else transform.forward(rv, *rv.owner.inputs)).shape)
    return shapes


def _compile(inputs: list[Any], outputs: list[Any]) -> Any:
    """Each graph is used a few times on large arrays, so NumPy beats compiling it."""
    pytensor = import_extra("pytensor", "pymc")
    return pytensor.function(inputs, outputs, mode="FAST_COMPILE", on_unused_input="ignore")
