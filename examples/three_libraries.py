"""A Stan, a PyMC and a statsmodels model of Lake Huron's level, compared on what each predicts.

Needs .[stan,pymc,statsmodels,plot].
"""

import argparse
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
from statsmodels.tsa.statespace.structural import UnobservedComponents

from sklfo import compare, cross_validate_lfo
from sklfo.adapters import PyMCEstimator, StanEstimator, StatsmodelsEstimator
from sklfo.datasets import load_lake_huron
from sklfo.plot import plot_cumulative_difference, plot_forecasts

AUTOREGRESSION = """
data { int N; vector[N] y; }
parameters { real shift; vector[2] ar; real<lower=0> sigma; }
transformed parameters {
  vector[N - 2] mu = 579 + shift + ar[1] * (y[2:(N - 1)] - 579) + ar[2] * (y[1:(N - 2)] - 579);
}
model {
  shift ~ normal(0, 2);
  ar ~ normal(0, 0.5);
  sigma ~ normal(0, 2);
  y[3:N] ~ normal(mu, sigma);
}
generated quantities {
  array[N - 2] real y_rep = normal_rng(mu, sigma);
  vector[N - 2] log_lik;
  for (t in 3:N) log_lik[t - 2] = normal_lpdf(y[t] | mu[t - 2], sigma);
}
"""


def linear_trend(y: Any) -> pm.Model:
    with pm.Model() as model:
        mean = pm.Normal("start", 579, 10) + pm.Normal("slope", 0, 10) * np.arange(len(y)) / 100
        pm.Normal("y", mean, pm.HalfNormal("sigma", 2), observed=y)
    return model


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--picture", default="three_libraries.png")
    args = parser.parse_args()

    y = load_lake_huron(as_frame=True).frame.set_index("year")["level"]
    estimators = {
        "AR(2), Stan": StanEstimator(AUTOREGRESSION),
        "linear trend, PyMC": PyMCEstimator(linear_trend),
        "local level, statsmodels": StatsmodelsEstimator(UnobservedComponents(y.values, "llevel")),
    }
    results = {
        name: cross_validate_lfo(estimator, None, y, metrics="crps", random_state=0)
        for name, estimator in estimators.items()
    }
    table = compare(results)
    print(
        table.round(2).to_string(), compare(results, metric="crps").round(2).to_string(), sep="\n\n"
    )

    best = table.index[0]
    figure, (top, bottom) = plt.subplots(2, figsize=(8, 5.5), sharex=True, layout="constrained")
    plot_forecasts(results[best], ax=top).set(xlabel="", ylabel="level, feet")
    top.set_title(best, loc="left")
    plot_cumulative_difference(results, ax=bottom).set(
        xlabel="year", ylabel="ELPD minus the best's"
    )
    figure.savefig(args.picture, dpi=110)
