"""An estimator from two plain functions."""

from collections.abc import Callable
from typing import Any

import numpy as np

from sklfo.adapters._whole_series import WholeSeriesAdapter


class FunctionEstimator(WholeSeriesAdapter):
    """Wrap any sampler, such as Stan, given as two functions.

    Parameters
    ----------
    sample : callable
        ``sample(X, y, seed)`` returns posterior draws in any form.
    pointwise_log_likelihood : callable
        ``pointwise_log_likelihood(X, y, draws)`` gets a series from its first row, and returns
        shape ``(n_draws, n_rows)``: each row's log density given the earlier rows.
    n_chains : int, optional
        If the draws are MCMC chains laid end to end, how many. Left out, they count as independent.
    random_state : int, RandomState or Generator, optional
        The source of ``seed``.

    Examples
    --------
    >>> import numpy as np
    >>> from scipy.stats import norm
    >>> from sklfo import cross_validate_lfo
    >>> from sklfo.adapters import FunctionEstimator
    >>> def sample(X, y, seed):
    ...     return np.random.default_rng(seed).normal(y.mean(), len(y) ** -0.5, 4000)
    >>> model = FunctionEstimator(sample, lambda X, y, mean: norm.logpdf(y, mean[:, None]))
    >>> len(cross_validate_lfo(model, None, np.sin(np.arange(50))).pointwise)
    30
    """

    def __init__(
        self,
        sample: Callable[..., Any],
        pointwise_log_likelihood: Callable[..., Any],
        *,
        n_chains: int | None = None,
        random_state: Any = None,
    ) -> None:
        self.sample = sample
        self.pointwise_log_likelihood = pointwise_log_likelihood
        self.n_chains = n_chains
        self.random_state = random_state

    def _sample(self, X: Any, y: np.ndarray, seed: int) -> Any:
        for name in ("sample", "pointwise_log_likelihood"):
            if not callable(getattr(self, name)):
                raise TypeError(f"{name} must be a function; got {getattr(self, name)!r}.")
        self.n_chains_ = self.n_chains
        return self.sample(X, y, seed)

    def _pointwise(self, X: Any, y: np.ndarray, draws: Any) -> np.ndarray:
        values = np.asarray(self.pointwise_log_likelihood(X, y, draws), dtype=np.float64)
        if values.shape[1:2] != (len(y),):
            raise ValueError(
                f"pointwise_log_likelihood returned shape {values.shape} for {len(y)} rows. It "
                f"must return (n_draws, {len(y)}), with zeros for first rows that are only "
                "conditioned on."
            )
        return values
