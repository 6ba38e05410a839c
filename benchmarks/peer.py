"""The sweep beside arviz_stats.lfo_cv, on the same estimator. Needs Python 3.12 and .[xarray]."""

import argparse

import numpy as np
import xarray as xr
from arviz_stats import SamplingWrapper, lfo_cv
from timing import seconds

from sklfo import LeaveFutureOut, cross_validate_lfo
from sklfo.datasets import make_series
from sklfo.models import ConjugateRegression

FIRST_ORIGIN, N_CHAINS = 25, 4


def by_chain(values: np.ndarray, last: str) -> xr.DataArray:
    return xr.DataArray(values.reshape(N_CHAINS, -1, values.shape[1]), dims=("chain", "draw", last))


class Wrapper(SamplingWrapper):
    def __init__(self, X: np.ndarray, y: np.ndarray) -> None:
        super().__init__(model=None)
        self.X, self.y = X, y

    def sel_observations(self, excluded: np.ndarray) -> tuple[int, np.ndarray]:
        return int(excluded[0]), excluded

    def sample(self, n_rows: int) -> ConjugateRegression:
        self.fitted = ConjugateRegression(random_state=0).fit(self.X[:n_rows], self.y[:n_rows])
        return self.fitted

    def get_inference_data(self, fitted: ConjugateRegression) -> xr.DataTree:
        draws = by_chain(fitted.sample_posterior(), "parameter")
        return xr.DataTree.from_dict({"posterior": xr.Dataset({"theta": draws})})

    def log_likelihood__i(self, rows: np.ndarray, _: xr.DataTree) -> xr.DataArray:
        draws = self.fitted.sample_posterior()
        return by_chain(self.fitted.log_likelihood(self.X[rows], self.y[rows], draws), "time")


def race(n_rows: int) -> None:
    X, y = make_series(n_rows, trend=(0, 17), random_state=0)
    wrapper = Wrapper(X, y)
    full = wrapper.sample(n_rows)  # the peer needs a fit on all rows, which is not timed
    data = wrapper.get_inference_data(full)
    likelihood = by_chain(full.train_log_likelihood(full.sample_posterior()), "time")
    data["log_likelihood"] = xr.Dataset({"y": likelihood}, coords={"time": np.arange(n_rows)})
    found = {}

    def ours() -> None:
        found["ours"] = cross_validate_lfo(
            ConjugateRegression(random_state=0), X, y, cv=LeaveFutureOut(FIRST_ORIGIN)
        )

    def theirs() -> None:
        found["peer"] = lfo_cv(data, wrapper, FIRST_ORIGIN, 1)

    own, peer = seconds(ours, theirs, repeats=5 if n_rows < 1000 else 2 if n_rows < 5000 else 1)
    print(
        f"{n_rows:>6} rows: sklfo {own:.3f} s, ArviZ {peer:.2f} s, {peer / own:.0f}x; "
        f"ELPD {found['ours'].elpd:.2f} and {found['peer'].elpd:.2f}; "
        f"fits {found['ours'].n_fits} and {found['peer'].n_refits + 1}"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--long", action="store_true", help="also 10,000 rows, which takes minutes")
    for size in [200, 2000] + [10_000] * parser.parse_args().long:
        race(size)
