"""A small panel whose series differ in scale, and a model with a known normal forecast."""

import numpy as np
import pandas as pd
from oracles import noise
from scipy import stats
from sklearn.base import BaseEstimator

DAYS = pd.date_range("2024-01-01", periods=40, name="day")
SCALES = {"north": 1, "south": 3, "west": 10}
WIDE = pd.DataFrame({n: s * noise(40, s) for n, s in SCALES.items()}, DAYS)
LONG = WIDE.melt(ignore_index=False, var_name="store", value_name="sales").reset_index()
BY_STORE = {"groups": "day", "series": "store"}


class Fixed(BaseEstimator):
    """Every value is Normal(mean, sd), or Poisson(mean) if sd is None, whatever came before."""

    accepts_missing, serially_dependent = True, False

    def __init__(self, mean=0.0, sd=1.0, n_draws=4000):
        self.mean, self.sd, self.n_draws = mean, sd, n_draws

    @property
    def distribution(self):
        return stats.poisson(self.mean) if self.sd is None else stats.norm(self.mean, self.sd)

    def fit(self, X, y):
        self.row_shape_ = np.shape(y)[1:]
        return self

    def sample_posterior(self):
        return np.zeros(self.n_draws)

    def log_likelihood(self, X, y, draws):
        densities = getattr(self.distribution, "logpmf" if self.sd is None else "logpdf")(y)
        return np.broadcast_to(densities, (len(draws), *densities.shape))

    def simulated_log_likelihood(self, X, y, draws, *, start, random_state):
        return self.log_likelihood(X, y[start:], draws)

    def sample_predictive(self, X, y, draws, *, random_state):
        shape = (len(draws), len(X) - len(y), *self.row_shape_)
        return self.distribution.rvs(shape, np.random.default_rng([random_state, int(self.mean)]))
