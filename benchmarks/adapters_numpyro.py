"""NumPyroEstimator beside a hand-written exact loop that compiles once. Needs .[numpyro].

Every contestant runs in a fresh process, and pays for its own compilation. Name the races to run:
quadratic, slow, scan, states.
"""

import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro.contrib.control_flow import scan
from numpyro.distributions import Beta, HalfNormal, LogNormal, Normal, Poisson, StudentT
from numpyro.infer import MCMC, NUTS, log_likelihood
from scipy.special import logsumexp

from sklfo import LeaveFutureOut, cross_validate_lfo
from sklfo.adapters import NumPyroEstimator
from sklfo.datasets import make_paper_series

numpyro.enable_x64()
N, FIRST = 200, 25
T, Y = np.linspace(0, 1, N), make_paper_series("quadratic", random_state=0)[1]
RNG = np.random.default_rng(0)
WALK = 0.2 * RNG.normal(size=N).cumsum()


def quadratic(t: Any, y: Any, mask: Any = True) -> None:
    b, sigma = numpyro.sample("b", Normal(0, 30).expand([3])), numpyro.sample("s", HalfNormal(3))
    numpyro.sample("y", Normal(b[0] + b[1] * t + b[2] * t**2, sigma).mask(mask), obs=y)


def slow(t: Any, y: Any, mask: Any = True) -> None:
    """Heavy tails, a changing spread and six harmonics."""
    angles = 2 * np.pi * np.arange(1, 7) * t[:, None] * N / 13
    design = np.column_stack([t**0, t, t**2, np.sin(angles), np.cos(angles)])
    b = numpyro.sample("b", Normal(0, np.r_[30, 30, 30, np.ones(12)]))
    spread = numpyro.sample("spread", Normal(0, 0.5).expand([2]))
    errors = StudentT(
        numpyro.sample("df", LogNormal(2, 0.5)), design @ b, jnp.exp(design[:, :2] @ spread)
    )
    numpyro.sample("y", errors.mask(mask), obs=y)


def smoothing(y: Any) -> None:
    share, sigma = numpyro.sample("share", Beta(2, 2)), numpyro.sample("s", HalfNormal(3))

    def advance(level: Any, value: Any) -> tuple[Any, None]:
        numpyro.sample("y", Normal(level, sigma), obs=value)
        return level + share * (value - level), None

    scan(advance, numpyro.sample("start", Normal()), y)


def walk(y: Any) -> Any:
    steps = numpyro.sample("z", Normal().expand([len(y)]))
    return numpyro.sample("step", LogNormal(-1, 0.5)) * jnp.cumsum(steps)


def level(y: Any) -> None:
    numpyro.sample("y", Normal(walk(y), numpyro.sample("s", LogNormal(0, 0.3))), obs=y)


def volatility(y: Any) -> None:
    numpyro.sample("y", Normal(0, jnp.exp(walk(y) / 2)), obs=y)


def counts(y: Any) -> None:
    numpyro.sample("y", Poisson(jnp.exp(1 + walk(y))), obs=y)


SERIES = {
    level: WALK + RNG.normal(size=N),
    volatility: np.exp(WALK / 2) * RNG.normal(size=N),
    counts: RNG.poisson(np.exp(1 + WALK)),
}


def new_mcmc(model: Callable[..., None]) -> MCMC:
    options = {"num_chains": 4, "chain_method": "vectorized", "progress_bar": False}
    return MCMC(NUTS(model), num_warmup=1000, num_samples=1000, **options)


def by_hand(model: Callable[..., None], step: int = 1) -> float:
    @jax.jit
    def fit(key: Any, mask: Any) -> Any:
        mcmc = new_mcmc(model)
        mcmc.run(key, T, Y, mask)
        return log_likelihood(model, mcmc.get_samples(), T, Y)["y"]

    def run(origin: int) -> float:
        values = np.asarray(fit(jax.random.PRNGKey(origin), np.arange(N) < origin))[:, origin]
        return logsumexp(values) - np.log(len(values))

    return sum(map(run, range(FIRST, N, step)))


def plain(model: Callable[..., None]) -> float:
    mcmc = new_mcmc(model)
    mcmc.run(jax.random.PRNGKey(0), T, Y)
    return float(mcmc.get_samples()["b"].mean())


def ours(model: Callable[..., None], step: int = 1, **options: Any) -> float:
    estimator, cv = NumPyroEstimator(model, random_state=0), LeaveFutureOut(FIRST, step=step)
    return cross_validate_lfo(
        estimator, T, SERIES.get(model, Y), cv=cv, progress=False, **options
    ).elpd


def seconds(call: str) -> float:
    output = subprocess.check_output([sys.executable, __file__, "--time", call], text=True)
    spent, value = map(float, output.split())
    print(f"  {call}: {spent:.1f} s, giving {value:.2f}", flush=True)
    return spent


def in_full(call: str, step: int) -> float:
    """The time for all origins, from that for every ``step``-th and that for the first alone."""
    some, one = seconds(call.format(step)), seconds(call.format(N))
    return one + (some - one) * (N - FIRST - 1) / (len(range(FIRST, N, step)) - 1)


def race_quadratic() -> None:
    hand = seconds("by_hand(quadratic)")
    print(f"hand loop over PSIS: {hand / seconds('ours(quadratic)'):.1f}")
    print(f"over moves: {hand / seconds('ours(quadratic, moment_match=True)'):.1f}")
    exact, twelve = (seconds(f"ours(quadratic, {step}, method='exact')") for step in (1, 15))
    print(f"our exact over the hand loop: {exact / hand:.2f}")
    print(f"twelve exact fits over one MCMC.run: {twelve / seconds('plain(quadratic)'):.2f}")


def race_slow() -> None:
    hand = in_full("by_hand(slow, {})", 25)
    print(f"hand loop ({hand:.0f} s) over PSIS: {hand / seconds('ours(slow)'):.1f}")
    print(f"over moves: {hand / seconds('ours(slow, moment_match=True)'):.1f}")


def race_scan() -> None:
    estimator = NumPyroEstimator(smoothing, random_state=0).for_series(T, Y, training=slice(0, 150))
    for run in ("compiling", "compiled"):
        began = time.perf_counter()
        draws = estimator.fit(T[:150], Y[:150]).sample_posterior()
        fitted = time.perf_counter()
        estimator.log_likelihood(T[150:], Y[150:], draws + (run == "compiled") * 1e-9)
        print(
            f"{run}, scoring over sampling: {(time.perf_counter() - fitted) / (fitted - began):.3f}"
        )


def race_states() -> None:
    for model in (function.__name__ for function in SERIES):
        exact = in_full(f"ours({model}, {{}}, method='exact')", 35)
        print(f"{model}, exact ({exact:.0f} s) over PSIS: {exact / seconds(f'ours({model})'):.1f}")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    if sys.argv[1:2] == ["--time"]:
        start = time.perf_counter()
        value = eval(sys.argv[2])
        print(time.perf_counter() - start, value)
    else:
        for race in sys.argv[1:] or ["quadratic", "slow", "scan", "states"]:
            globals()[f"race_{race}"]()
