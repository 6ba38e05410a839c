"""Score a Stan program through PyStan. The first run compiles it, which takes a minute."""

import warnings
from pathlib import Path

import numpy as np
import stan

from sklfo import LeaveFutureOut, cross_validate_lfo
from sklfo.adapters import PrefixEstimator
from sklfo.datasets import make_series

PROGRAM = Path(__file__).with_name("autoregression.stan").read_text()
y = make_series(100, ar=[0.6], random_state=0)[1]


def sample(n_train: int, seed: int) -> np.ndarray:
    # PyStan's web server warns of its own code, and any warning would mark the fit as doubtful.
    warnings.filterwarnings("ignore", "It is recommended to use web.AppKey")
    data = {"n_rows": len(y), "n_train": n_train, "y": y}
    fit = stan.build(PROGRAM, data, random_seed=seed).sample(num_chains=4, num_samples=1000)
    # PyStan gives (n_rows, n_draws), with the chains end to end.
    return fit["log_lik"].T.reshape(4, 1000, len(y))


if __name__ == "__main__":
    print(
        cross_validate_lfo(PrefixEstimator(sample, random_state=0), None, y, cv=LeaveFutureOut(5))
    )
