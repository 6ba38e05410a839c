"""Running emcee until it has enough effective draws."""

import math
from typing import NamedTuple

import emcee
import numpy as np

from sklfo._numerics.autocorrelation import r_hat, slowest_time
from sklfo._numerics.mcmc.laplace import LogProb, laplace
from sklfo._numerics.mcmc.move import BatchMove, Proposal

MAX_R_HAT = 1.01
_WARMUP_ROUND = 4
_MIN_LENGTH = 10  # in autocorrelation times; shorter chains underestimate that time
_SLOW = 4.5  # an autocorrelation time beyond this is worth a better proposal
_MAX_RESTARTS = 3


class Diagnostics(NamedTuple):
    """How a fit's sampling went. ``ess`` and ``r_hat`` are those of the worst parameter."""

    converged: bool
    ess: float
    r_hat: float
    autocorrelation_time: float
    acceptance_rate: float
    n_steps: int
    n_walkers: int


def sample(
    log_prob: LogProb,
    centre: np.ndarray,
    root: np.ndarray,
    *,
    n_draws: int,
    target_ess: float,
    max_steps: int,
    seed: int,
    min_walkers: int = 250,
) -> tuple[np.ndarray, Diagnostics]:
    """At least ``n_draws`` thinned draws, of shape ``(n_walkers, n_kept, n_dims)``.

    ``centre`` and ``root`` are rough guesses at the posterior's mean and covariance root. Many
    walkers suit a vectorised density, and fewer spend less on warm-up where each point is costly.
    """
    n_walkers = max(min_walkers, 20 * len(centre), n_draws // 100)
    ensemble = _Ensemble(log_prob, centre, root, n_walkers, seed)
    ensemble.warm_up(max_steps // 2)
    n_kept = math.ceil(n_draws / n_walkers)
    needed_times = max(target_ess / n_walkers, _MIN_LENGTH)
    shortest, restarts = max(n_kept, 4), 0
    n_more = max(min(math.ceil(1.8 * needed_times), max_steps - ensemble.n_steps), shortest)
    while True:
        chains = ensemble.run(n_more)
        length, time = chains.shape[1], slowest_time(chains)
        n_left = max_steps - ensemble.n_steps
        if time > _SLOW + len(centre) / 4 and restarts < _MAX_RESTARTS and n_left > 2 * length:
            # Only steps under one fixed proposal are kept, so the rest become warm-up.
            ensemble.adapt(anchor=True)
            restarts, n_more = restarts + 1, max(math.ceil(3 * needed_times), shortest)
            n_more = max(min(n_more, n_left), shortest)
            continue
        worst_r_hat = float(r_hat(chains).max())
        converged = length >= needed_times * time and worst_r_hat <= MAX_R_HAT
        if converged or n_left <= 0:
            break
        n_more = min(
            math.ceil(max(1.1 * needed_times * time - length, length / 5)), 2 * length, n_left
        )

    kept = length - 1 - np.arange(n_kept)[::-1] * length // n_kept
    acceptance = float(ensemble.sampler.acceptance_fraction.mean())
    ess = n_walkers * length / time
    return chains[:, kept], Diagnostics(
        converged, ess, worst_r_hat, time, acceptance, ensemble.n_steps, n_walkers
    )


class _Ensemble:
    def __init__(
        self, log_prob: LogProb, centre: np.ndarray, root: np.ndarray, n_walkers: int, seed: int
    ) -> None:
        self._random = np.random.RandomState(seed)
        self._move = BatchMove(Proposal.of(*laplace(log_prob, centre, root)))
        # Some walkers start from the rough guess, which may cover a second mode.
        n_rough = n_walkers // 3
        rough = Proposal.of(centre, root).draw(n_rough, self._random)
        start = np.vstack([rough, self._move.proposal.draw(n_walkers - n_rough, self._random)])
        self.sampler = emcee.EnsembleSampler(
            *start.shape, log_prob, moves=self._move, vectorize=True
        )
        stream = np.random.RandomState(self._random.randint(2**31)).get_state()
        self._state = emcee.State(start, log_prob=log_prob(start), random_state=stream)
        self.n_steps = 0
        if not np.isfinite(self._state.log_prob).any():
            raise ValueError(
                "The posterior density is zero wherever sampling starts. Check the priors' units."
            )

    def run(self, n_steps: int) -> np.ndarray:
        """Step on, and return the chains since the proposal last changed."""
        self._state = self.sampler.run_mcmc(self._state, n_steps, skip_initial_state_check=True)
        self.n_steps += n_steps
        return self.sampler.get_chain().swapaxes(0, 1)

    def adapt(self, *, anchor: bool = False) -> None:
        points, log_prob = self.sampler.get_chain(flat=True), self.sampler.get_log_prob(flat=True)
        proposal = self._move.proposal
        if not len(proposal.anchors):
            usable = log_prob >= self._lowest_plausible()
            proposal = proposal.refitted(points[usable], len(np.unique(log_prob[usable])))
        self._move.proposal = (
            proposal.anchored(points, log_prob, self._random) if anchor else proposal
        )
        self.sampler.reset()

    def warm_up(self, limit: int) -> None:
        """Refit the proposal until the walkers' typical density stops changing."""
        levels, tolerance = [math.inf, math.inf], 0.25 * math.sqrt(self.sampler.ndim)
        while self.n_steps + _WARMUP_ROUND <= limit:
            self.run(_WARMUP_ROUND)
            self.adapt()
            state = self._state
            lost = state.log_prob < self._lowest_plausible()
            donors = np.resize(np.flatnonzero(~lost), lost.sum())
            state.coords[lost], state.log_prob[lost] = state.coords[donors], state.log_prob[donors]
            levels.append(float(np.median(state.log_prob)))
            if np.ptp(levels[-3:]) < tolerance and not lost.any():
                return

    def _lowest_plausible(self) -> float:
        log_prob = self._state.log_prob
        return (
            float(np.median(log_prob[np.isfinite(log_prob)]))
            - 10
            - 5 * math.sqrt(self.sampler.ndim)
        )
