"""CPU time of StanEstimator beside a loop that refits at every origin, both on stanli.

The model is the paper's, of Lake Huron. Needs .[stan]. The loop compiles once, and samples as the
estimator's first fit does.
"""

import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import stanli
from scipy.special import logsumexp

from sklfo import LeaveFutureOut, LFOWarning, cross_validate_lfo
from sklfo.adapters import StanEstimator
from sklfo.datasets import load_lake_huron

# The model block takes the first n rows. The loop passes one more, and the estimator none.
AUTOREGRESSION = """
data { int N; int n; vector[N] y; }
parameters { real level; vector[4] ar; real<lower=0> sigma; }
transformed parameters {
  vector[N] mu = rep_vector(level, N);
  for (k in 1:min(4, N - 1)) mu[(k + 1):N] += ar[k] * (y[1:(N - k)] - level);
}
model {
  level ~ student_t(3, 579, 10);
  ar ~ normal(0, 0.5);
  sigma ~ student_t(3, 0, 10);
  y[1:n] ~ normal(mu[1:n], sigma);
}
generated quantities {
  vector[N] log_lik;
  for (t in 1:N) log_lik[t] = normal_lpdf(y[t] | mu[t], sigma);
}
"""


def loop(program: str, y: np.ndarray, first: int) -> str:
    mir, total = stanli.stan_to_mir(program), 0.0
    for n in range(first, len(y)):
        model = stanli.Model(mir=mir, data={"N": n + 1, "n": n, "y": y[: n + 1]})
        values = model.sample(seed=n, refresh=0)[f"log_lik[{n + 1}]"]
        total += logsumexp(values) - np.log(len(values))
    return f"ELPD {total:.2f}, {len(y) - first} fits"


def adapter(program: str, y: np.ndarray, first: int, method: str) -> str:
    model = StanEstimator(program, lambda X, y: {"N": len(y), "n": len(y), "y": y}, random_state=0)
    options: dict[str, Any] = {"cv": LeaveFutureOut(first), "method": method, "progress": False}
    result = cross_validate_lfo(model, None, y, **options)
    return f"ELPD {result.elpd:.2f} (MCSE {result.mcse:.2f}), {result.n_fits} fits"


def timed(run: Callable[..., str], *arguments: Any) -> tuple[float, str]:
    start, outcome = time.process_time(), run(*arguments)
    return time.process_time() - start, outcome


if __name__ == "__main__":
    warnings.simplefilter("ignore", LFOWarning)
    y = np.asarray(load_lake_huron(return_X_y=True)[1])
    slow, outcome = timed(loop, AUTOREGRESSION, y, 20)
    print(f"{'loop':<9} {slow:6.1f} s, {outcome}", flush=True)
    for method in ("forward", "combined"):
        # A comment of its own makes each pay for compiling and checking the program.
        quick, outcome = timed(adapter, f"{AUTOREGRESSION}// {method}", y, 20, method)
        print(f"{method:<9} {quick:6.1f} s, {outcome}, {slow / quick:.0f}x", flush=True)
