"""All that is asked of the engine that runs Stan. No other module knows that it is stanli."""

import os
from contextlib import suppress
from functools import cached_property, lru_cache
from itertools import groupby
from typing import Any

import numpy as np

from sklfo._checks import import_extra
from sklfo.adapters._chains import Chains, Sampling


class DataError(ValueError):
    """The program does not accept its data."""


@lru_cache(maxsize=16)
def compiled(source: str) -> str:
    import_extra("bridgestan", "stan")
    # This optimisation of stanli 0.24 gives wrong densities for some loops that repeat a term.
    os.environ.setdefault("STANLI_NO_PARTITION", "1")
    try:
        return import_extra("stanli", "stan").stan_to_mir(source)
    except RuntimeError as error:
        raise ValueError(f"The Stan program does not compile. {error}") from None


class Model:
    """A program with its data. Points are unconstrained, one to a row."""

    def __init__(self, source: str, data: dict[str, Any]) -> None:
        self._given = {"mir": compiled(source), "data": data}
        try:
            self._bridge = import_extra("stanli", "stan").bridgestan_model(**self._given)
        except RuntimeError as error:
            raise DataError(str(error)) from None

    @cached_property
    def sizes(self) -> dict[str, int]:
        """How many entries of a point each parameter has."""
        names = self._bridge.param_unc_names() if self._bridge.param_unc_num() else []
        return {name: len([*group]) for name, group in groupby(n.split(".")[0] for n in names)}

    @cached_property
    def variables(self) -> dict[str, np.ndarray]:
        """For parameters and all that is computed from them: where each entry is in the output."""
        found: dict[str, np.ndarray] = {}
        names = self._bridge.param_names(include_tp=True, include_gq=True)
        for name, group in groupby(enumerate(names), lambda one: one[1].split(".")[0]):
            places, labels = zip(*group, strict=True)
            shape = [int(size) for size in labels[-1].split(".")[1:] if size.isdigit()]
            regular = np.prod(shape) == len(places)  # tuples and complex numbers are not
            found[name] = np.reshape(places, shape if regular else -1, order="F")
        return found

    def log_density(self, points: np.ndarray) -> np.ndarray:
        """Of the model block, with the Jacobian; -inf where the program rejects a point."""
        values = np.full(len(points), -np.inf)
        for i, point in enumerate(np.ascontiguousarray(points)):
            with suppress(RuntimeError):
                values[i] = self._bridge.log_density(point)
        return np.fmax(values, -np.inf)

    def values(self, points: np.ndarray, places: np.ndarray, seed: int = 0) -> np.ndarray:
        """Those entries of the output, for each point; NaN where the program rejects it."""
        values, rng = np.full((len(points), *places.shape), np.nan), self._bridge.new_rng(seed)
        for i, point in enumerate(np.ascontiguousarray(points)):
            with suppress(RuntimeError):
                output = self._bridge.param_constrain(
                    point, include_tp=True, include_gq=True, rng=rng
                )
                values[i] = output[places]
        return values

    def parameters(self, points: np.ndarray) -> dict[str, np.ndarray]:
        values = np.array([self._bridge.param_constrain(p) for p in np.ascontiguousarray(points)])
        return {name: values[:, self.variables[name]] for name in self.sizes}

    def sample(self, sampling: Sampling, seed: int) -> Chains:
        options = dict(sampling.options)
        if start := sampling.start:
            dense = start.factor.ndim == 2
            options |= {
                "inits": np.resize(start.points, (sampling.n_chains, len(start.mean))),
                "metric": "dense_e" if dense else "diag_e",
                "inv_metric": start.factor.T @ start.factor if dense else start.factor**2,
                "delta": max(options["delta"], sampling.warm_acceptance),
            }
        fit = self._sampler.sample(
            chains=sampling.n_chains,
            warmup=sampling.n_tuning,
            samples=sampling.length,
            seed=seed,
            refresh=0,
            **options,
        )
        drawn = fit.draws()[..., : self._bridge.param_num()]
        points = np.apply_along_axis(
            lambda one: self._bridge.param_unconstrain(one.copy()), 2, drawn
        )
        parts = np.split(points, np.cumsum(list(self.sizes.values()))[:-1], axis=2)
        return Chains(
            dict(zip(self.sizes, parts, strict=True)),
            int(fit.divergences.sum()),
            int(fit.max_treedepth_hits.sum()),
            fit["lp__"].reshape(points.shape[:2]),
        )

    @cached_property
    def _sampler(self) -> Any:
        return import_extra("stanli", "stan").Model(**self._given)
