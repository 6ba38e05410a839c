"""A user's own fit on all rows: reading it, and making sure that it is of this model."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from sklfo._checks import listed
from sklfo._numerics.evidence import MIN_DRAWS_PER_PARAMETER, follows
from sklfo.adapters._base.chains import Chains

NamedArrays = dict[str, np.ndarray]
#: For unconstrained points: the log prior of each, and the log likelihood of each row.
PosteriorTerms = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
_MEND = "Fit this very model on all rows, or leave out posterior=."
# Comparing this many of the sampler's own log densities is enough to tell two models apart.
_MOST_COMPARED = 200
# With fewer of them, as NumPyro keeps by default, the draws themselves are tested too.
_ENOUGH_COMPARED = 20


class GivenPosterior(NamedTuple):
    """The draws that the user passed as ``posterior``."""

    values: NamedArrays  # by parameter, on their own scales
    statistics: NamedArrays  # the sampler's, of shape (n_chains, length); NaN where it kept none

    @classmethod
    def of(cls, posterior: Any) -> "GivenPosterior":
        if hasattr(posterior, "get_samples"):
            return cls._of_mcmc(posterior)
        if hasattr(posterior, "posterior") or hasattr(posterior, "data_vars"):
            draws = getattr(posterior, "posterior", posterior)
            return cls(_by_chain(draws), _by_chain(getattr(posterior, "sample_stats", None)))
        if isinstance(posterior, Mapping):
            return cls({name: np.asarray(draws) for name, draws in posterior.items()}, {})
        raise TypeError(
            "posterior must be an InferenceData, a DataTree, a NumPyro MCMC or a dict of draws; "
            f"got a {type(posterior).__name__}."
        )

    @classmethod
    def _of_mcmc(cls, mcmc: Any) -> "GivenPosterior":
        if mcmc.last_state is None:
            raise ValueError("The MCMC given as posterior has no draws yet. Call its run method.")
        values = {k: np.asarray(v) for k, v in mcmc.get_samples(group_by_chain=True).items()}
        fields = mcmc.get_extra_fields(group_by_chain=True)
        statistics = {k: np.asarray(v) for k, v in fields.items() if hasattr(v, "shape")}
        if "potential_energy" not in statistics and hasattr(mcmc.last_state, "potential_energy"):
            statistics["lp"] = np.full(next(iter(values.values())).shape[:2], np.nan)
            statistics["lp"][:, -1] = mcmc.last_state.potential_energy
        return cls(values, statistics)

    def without_log_densities(self) -> "GivenPosterior":
        """For a fit whose log densities are known to be of other variables than the model's."""
        kept = self.statistics.keys() - {"lp", "logp", "potential_energy"}
        return self._replace(statistics={name: self.statistics[name] for name in kept})

    def chains(
        self,
        shapes: dict[str, tuple[int, ...]],
        unconstrained: Callable[[NamedArrays], NamedArrays],
        terms: PosteriorTerms,
    ) -> Chains:
        """The draws, unconstrained. Raises unless they are of the posterior that has these terms.

        ``shapes`` names the model's parameters, and ``unconstrained`` converts draws of them.
        """
        values = self._parameters(shapes)
        size = next(iter(values.values())).shape[:2]
        flat = {name: one.reshape(-1, *one.shape[2:]) for name, one in values.items()}
        with np.errstate(all="ignore"):
            found = unconstrained(flat)
        chains = Chains({name: one.reshape(*size, *one.shape[1:]) for name, one in found.items()})
        if any(one.dtype.kind != "f" for one in chains.values.values()):
            raise ValueError(
                "The model has discrete parameters, so its draws cannot be checked against it. "
                "Sum them out, or leave out posterior=."
            )
        log_density = self._verified(np.vstack(list(chains.points)), terms)
        return chains._replace(
            n_divergent=int(self._statistic("diverging").sum()),
            n_saturated=int(self._statistic("reached_max_treedepth", "maxdepth_reached").sum()),
            log_density=log_density.reshape(size),
        )

    def _parameters(self, shapes: dict[str, tuple[int, ...]]) -> NamedArrays:
        """The draws of these parameters, with chains and draws on the first two axes."""
        if absent := [repr(name) for name in shapes if name not in self.values]:
            raise ValueError(f"posterior has no draws of the model's {listed(absent)}. {_MEND}")
        first = next(iter(shapes))
        leading = self.values[first].shape[: self.values[first].ndim - len(shapes[first])]
        for name, shape in shapes.items():
            if self.values[name].shape != (*leading, *shape) or len(leading) not in (1, 2):
                raise ValueError(
                    f"The draws of {name!r} in posterior have shape {self.values[name].shape}, but "
                    f"in the model it has shape {shape}. {_MEND}"
                )
        return {n: self.values[n].reshape(-1, leading[-1], *shape) for n, shape in shapes.items()}

    def _verified(self, points: np.ndarray, terms: PosteriorTerms) -> np.ndarray:
        """The log posterior density of the points, which must be draws from that posterior.

        The log densities that the sampler recorded must equal ours up to a constant. If they
        equal ours on only the first rows, the error says so.
        """
        impossible = ValueError(f"Some draws in posterior are impossible in this model. {_MEND}")
        if not np.isfinite(points).all():
            raise impossible
        log_density = _log_density(terms, points)
        if not np.isfinite(log_density).all():
            raise impossible
        recorded = self._statistic("lp", "logp", "potential_energy").ravel()
        known = np.flatnonzero(np.isfinite(recorded) & (len(recorded) == len(points)))
        known = known[:_MOST_COMPARED]
        if len(known) > 1:
            prior, rows = terms(points[known])
            prefixes = prior[:, None] + rows.cumsum(axis=1)
            # Libraries differ in the sign, and may have sampled in single precision.
            misfit = np.minimum(*((prefixes + s * recorded[known, None]).std(0) for s in (1, -1)))
            slack = 1e-3 + 1e-5 * (np.abs(rows).sum(axis=1) + np.abs(prior)).mean()
            if misfit[-1] > slack:
                cause = "another model, other priors or other data"
                if misfit.min() <= slack:
                    cause = f"the first {misfit.argmin() + 1} of the {len(misfit)} rows"
                raise ValueError(
                    f"The log densities stored with posterior show a fit of {cause}. {_MEND}"
                )
        if len(known) < _ENOUGH_COMPARED:
            _require_follows(points, log_density, terms)
        return log_density

    def _statistic(self, *names: str) -> np.ndarray:
        return next((self.statistics[n] for n in names if n in self.statistics), np.zeros(0))


def _log_density(terms: PosteriorTerms, points: np.ndarray) -> np.ndarray:
    """The log posterior density, from few points at a time, since there may be very many rows."""
    parts = map(terms, np.split(points, range(_MOST_COMPARED, len(points), _MOST_COMPARED)))
    return np.concatenate([prior + rows.sum(axis=1) for prior, rows in parts])


def _require_follows(points: np.ndarray, values: np.ndarray, terms: PosteriorTerms) -> None:
    """Test the draws against the density, where the sampler's own record cannot vouch for them."""
    if len(points) < (needed := MIN_DRAWS_PER_PARAMETER * points.shape[1]):
        raise ValueError(
            f"posterior has {len(points)} draws, and {needed} are needed to check that they are of "
            "this model. Draw more, or leave out posterior=."
        )
    if not (np.ptp(points, axis=0).all() and follows(partial(_log_density, terms), points, values)):
        raise ValueError(
            "The draws in posterior do not follow this model's posterior. They are of another "
            f"model, other priors or other rows, or their chains had not converged. {_MEND}"
        )


def _by_chain(group: Any) -> NamedArrays:
    """The variables in a group of an InferenceData or DataTree, with chains and draws first."""
    variables = {} if group is None else group.data_vars
    return {
        str(name): one.transpose("chain", "draw", ...).to_numpy()
        for name, one in variables.items()
        if {"chain", "draw"} <= set(one.dims)
    }
