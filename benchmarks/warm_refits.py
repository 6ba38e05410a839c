"""Twelve exact fits of small PyMC models, warm and cold. Compiling is left out. Needs .[pymc]."""

import warnings
from functools import partial

import numpy as np
import pymc as pm
from timing import seconds

from sklfo import LeaveFutureOut, cross_validate_lfo
from sklfo.adapters import PyMCEstimator
from sklfo.datasets import make_series


class Cold(PyMCEstimator):
    starting_from = None


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for name, n_rows in [("line", 60), ("autoregression", 32), ("autoregression", 200)]:
        y = make_series(n_rows, trend=(0.5, 1), ar=[0.6], random_state=0)[1]
        X = np.arange(n_rows)[:, None]
        x = X[:, 0] / n_rows if name == "line" else np.append(0, y[:-1])
        with pm.Model() as model:
            mean = pm.Normal("level") + pm.Normal("slope") * x
            pm.Normal("y", mean, pm.HalfNormal("sigma"), observed=y)
        options = {"cv": LeaveFutureOut(n_rows - 12), "method": "exact", "random_state": 0}
        runs = []
        for kind in (PyMCEstimator, Cold):  # a prepared estimator compiles once for all its runs
            prepared = kind(model).for_series(X, y, training=slice(0, 20), has_features=False)
            runs.append(partial(cross_validate_lfo, prepared, None, y, progress=False, **options))
        warm, cold = seconds(*runs, repeats=4)
        print(
            f"{name}, {n_rows} rows: warm {warm:.2f} s, cold {cold:.2f} s, ratio {warm / cold:.2f}"
        )
