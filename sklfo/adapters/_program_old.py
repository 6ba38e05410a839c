"""What the PyMC and NumPyro adapters share."""

import inspect
import math
import warnings
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from sklfo._checks import check_integer
from sklfo._input.tables import count_rows, take_rows, to_pandas
from sklfo._numerics.autocorrelation import r_hat
from sklfo.adapters._compiled import CompiledDensities, Density
from sklfo.adapters._whole_series import WholeSeriesAdapter

Shapes = dict[str, tuple[int, ...]]
_MAX_R_HAT = 1.05


class ProgramAdapter(WholeSeriesAdapter):
    """A probabilistic program. Draws are rows of unconstrained parameters, chain after chain."""

    model: Callable[..., Any]
    n_draws: int
    n_chains: int
    n_warmup: int

    def unconstrain_draws(self, draws: np.ndarray) -> np.ndarray:
        """The draws, which are unconstrained already."""
        return draws

    def constrain_draws(self, points: np.ndarray) -> np.ndarray:
        """The inverse of :meth:`unconstrain_draws`."""
        return points

    def log_prior(self, points: np.ndarray) -> np.ndarray:
        """Log density of everything in the model but the rows of y, Jacobians included."""
        joint = self._compiled.get(self._joint_density, self.X_train_, self.y_train_)
        with np.errstate(invalid="ignore"):
            return joint(points) - self.train_log_likelihood(points).sum(axis=1)

    def __getstate__(self) -> dict[str, Any]:
        # Compiled code cannot be pickled. It is built again on use.
        return {key: value for key, value in super().__getstate__().items() if key != "_compiled"}

    @cached_property
    def _compiled(self) -> CompiledDensities:
        return CompiledDensities()

    def _sample(self, X: Any, y: np.ndarray, seed: int) -> np.ndarray:
        check_integer(self.n_chains, "n_chains", 1)
        check_integer(self.n_draws, "n_draws", self.n_chains)
        check_integer(self.n_warmup, "n_warmup", 0)
        if not callable(self.model) or hasattr(self.model, "free_RVs"):
            raise TypeError(
                "model must be a function of the data, since every fit has other rows; "
                f"got a {type(self.model).__name__}."
            )
        self._compiled = CompiledDensities()  # the model may have changed since the last fit
        self._shapes, observed = self._inspect(X, y)
        self._target = _find_target(observed, y)
        self._n_conditioned = len(y) - len(observed[self._target])
        self._require_fixed_size(X, y, observed)

        chains, n_divergent = self._run(X, y, seed, math.ceil(self.n_draws / self.n_chains))
        self.n_chains_ = self.n_chains
        draws = np.concatenate(
            [np.reshape(chains[name], (*chains[name].shape[:2], -1)) for name in self._shapes],
            axis=2,
        ).astype(np.float64)
        worst = float(r_hat(draws).max())
        if n_divergent or worst > _MAX_R_HAT:
            warnings.warn(
                f"Sampling had {n_divergent} divergences and an R-hat of up to {worst:.2f}. Raise "
                "n_warmup or the target acceptance, or reparameterise the model.",
                ConvergenceWarning,
                stacklevel=3,
            )
        return draws.reshape(-1, draws.shape[2])

    def _require_fixed_size(self, X: Any, y: np.ndarray, observed: dict[str, np.ndarray]) -> None:
        """Try the model on one more row, before the sampler has cost anything."""
        rows = np.append(np.arange(count_rows(X)), len(y) - 1)
        shapes, longer = self._inspect(take_rows(X, rows), y[rows])
        grown = sorted(n for n in {*shapes, *self._shapes} if shapes.get(n) != self._shapes.get(n))
        if grown:
            raise ValueError(
                f"The latent variable {grown[0]!r} grows with the series, so draws from the past "
                "have no values for future steps. Integrate it out, or give it a fixed size."
            )
        for name, values in longer.items():
            expected = observed[name].shape if name in observed else ()
            if name == self._target:
                expected = (expected[0] + 1, *expected[1:])
            if name not in observed or values.shape != expected:
                raise ValueError(
                    f"The observed variable {name!r} has shape {values.shape} for {len(rows)} "
                    "rows. One variable must observe y row by row, and any others must keep their "
                    "size."
                )

    def _arguments(self, X: Any, y: np.ndarray) -> dict[str, Any]:
        """Match the data to the model function's parameters, by name where possible."""
        parameters = inspect.signature(self.model).parameters
        named = [
            n for n, p in parameters.items() if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)
        ]
        open_names = [n for n in named if parameters[n].default is inspect.Parameter.empty]
        unset = [n for n in named if parameters[n].default is None]
        columns = list(getattr(X, "columns", ()))
        arguments: dict[str, Any] = {
            n: np.asarray(X[n]) for n in named if n in columns and n != "y"
        }
        others = [n for n in (*open_names, *unset) if n not in arguments]
        target = "y" if "y" in named else next(iter(others[1:2] or others), None)
        features = [n for n in open_names if n not in arguments and n != target]
        if target is None or len(features) > 1:
            raise TypeError(
                f"Cannot tell how to pass X and y to a model function with parameters {named}. "
                "Wrap it: lambda X, y: model(...)."
            )
        for name in features or [n for n in unset if n == "X"]:
            as_vector = name != "X" and X.shape[1] == 1
            arguments[name] = to_pandas(X).iloc[:, 0].to_numpy() if as_vector else X
        return arguments | {target: y}

    def _unflatten(self, points: np.ndarray) -> dict[str, np.ndarray]:
        ends = np.cumsum([math.prod(shape) for shape in self._shapes.values()])
        parts = zip(self._shapes.items(), np.split(points, ends[:-1], axis=1), strict=True)
        return {name: part.reshape(len(points), *shape) for (name, shape), part in parts}

    def _pointwise(self, X: Any, y: np.ndarray, draws: np.ndarray) -> np.ndarray:
        values = np.asarray(self._compiled.get(self._target_density, X, y)(draws), dtype=np.float64)
        n_scored = len(y) - self._n_conditioned
        if values.shape[1:] not in ((n_scored,), (n_scored, *y.shape[1:])):
            raise ValueError(
                f"The log density of {self._target!r} has shape {values.shape[1:]} for {n_scored} "
                "rows. It needs one term per row: check for broadcasting against a column of shape "
                "(n, 1), and write a joint distribution as each row given the earlier ones."
            )
        rows = values.reshape(len(values), n_scored, -1).sum(axis=2)
        return np.pad(rows, [(0, 0), (self._n_conditioned, 0)])

    def _inspect(self, X: Any, y: np.ndarray) -> tuple[Shapes, dict[str, np.ndarray]]:
        """The shapes of the unconstrained parameters, and the observed variables' values."""
        raise NotImplementedError

    def _run(
        self, X: Any, y: np.ndarray, seed: int, length: int
    ) -> tuple[dict[str, np.ndarray], int]:
        """Unconstrained draws of shape ``(n_chains, length, ...)``, and the divergence count."""
        raise NotImplementedError

    def _target_density(self, X: Any, y: np.ndarray) -> Density:
        """The log density of each observed value of y."""
        raise NotImplementedError

    def _joint_density(self, X: Any, y: np.ndarray) -> Density:
        """The log density of the parameters and the data together."""
        raise NotImplementedError


def _find_target(observed: dict[str, np.ndarray], y: np.ndarray) -> str:
    """The variable that observes y, or all of y but its first few rows."""
    for name, values in sorted(observed.items(), key=lambda item: -item[1].size):
        tail = y[len(y) - len(values) :] if values.ndim else None
        if tail is not None and values.shape == tail.shape and np.allclose(values, tail, 1e-6, 0):
            return name
    raise ValueError(
        f"None of the model's observed variables ({', '.join(observed) or 'it has none'}) observes "
        "y, or y without its first rows. To model a transform of y, observe y as given and wrap "
        "the estimator in TransformedTargetRegressor, which adds the Jacobian."
    )
