"""An emcee move that updates every walker in one vectorised step."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from emcee.moves import Move

_DF = 7
_STEPS_PER_LOCAL = 6
_N_ANCHORS = 24
_ANCHOR_SHARE = 0.25
_ANCHOR_WIDTH = 0.7


@dataclass(frozen=True)
class Proposal:
    """A Student-t fitted to earlier positions, mixed with narrower ones where it fell short."""

    centre: np.ndarray
    root: np.ndarray
    inverse_root: np.ndarray
    anchors: np.ndarray  # in units where the fit is standard

    @classmethod
    def of(cls, centre: np.ndarray, root: np.ndarray) -> Self:
        return cls(centre, root, np.linalg.inv(root), root[:0])

    def refitted(self, points: np.ndarray, n_distinct: int) -> Self:
        """Move towards the moments of the points, as far as their number allows."""
        n_dims = len(self.centre)
        standard = (points - self.centre) @ self.inverse_root.T
        mean = standard.mean(axis=0)
        covariance = (standard - mean).T @ (standard - mean) / len(points)
        trust = n_distinct / (n_distinct + 2 * n_dims**2)
        covariance = trust * covariance + (1 - trust) * np.eye(n_dims)
        shift = mean * n_distinct / (n_distinct + 5 * n_dims)
        return self.of(self.centre + self.root @ shift, self.root @ np.linalg.cholesky(covariance))

    def anchored(
        self, points: np.ndarray, log_prob: np.ndarray, random: np.random.RandomState
    ) -> Self:
        """Add components where the posterior most exceeds the proposal: walkers stick there."""
        excess = log_prob - self.log_density(points)
        odds = np.exp(excess - excess.max())
        chosen = points[random.choice(len(points), _N_ANCHORS, p=odds / odds.sum())]
        return replace(
            self, anchors=np.vstack([self.anchors, (chosen - self.centre) @ self.inverse_root.T])
        )

    def draw(self, count: int, random: np.random.RandomState) -> np.ndarray:
        standard = random.standard_normal((count, len(self.centre)))
        standard *= np.sqrt(_DF / random.chisquare(_DF, count))[:, None]
        if len(self.anchors):
            near = np.flatnonzero(random.random_sample(count) < _ANCHOR_SHARE)
            offsets = self.anchors[random.randint(len(self.anchors), size=len(near))]
            standard[near] = offsets + _ANCHOR_WIDTH * standard[near]
        return self.centre + standard @ self.root.T

    def log_density(self, points: np.ndarray) -> np.ndarray:
        """Up to a constant."""
        standard = (points - self.centre) @ self.inverse_root.T
        squares, power = np.einsum("wd,wd->w", standard, standard), -(_DF + len(self.centre)) / 2
        main = power * np.log1p(squares / _DF)
        if not len(self.anchors):
            return main
        distances = squares[:, None] - 2 * standard @ self.anchors.T + (self.anchors**2).sum(axis=1)
        kernels = ((1 + distances / (_DF * _ANCHOR_WIDTH**2)) ** power).mean(axis=1)
        odds = _ANCHOR_SHARE / (1 - _ANCHOR_SHARE) / _ANCHOR_WIDTH ** len(self.centre)
        return np.logaddexp(main, np.log(odds * kernels + 1e-300))


class BatchMove(Move):
    """Metropolis-Hastings with independent draws from ``proposal``, and now and then a local step.

    Independent draws mix in a few steps where the proposal fits. Local steps explore the rest.
    """

    def __init__(self, proposal: Proposal) -> None:
        self.proposal = proposal
        self._n_steps = 0

    def propose(self, model: Any, state: Any) -> tuple[Any, np.ndarray]:
        current, random = state.coords, model.random
        count, n_dims = current.shape
        self._n_steps += 1
        if self._n_steps % _STEPS_PER_LOCAL:
            proposed = self.proposal.draw(count, random)
            densities = self.proposal.log_density(np.concatenate([current, proposed]))
            correction = densities[:count] - densities[count:]
        else:
            jumps = random.standard_normal(current.shape) @ self.proposal.root.T
            proposed, correction = current + 2.38 / np.sqrt(n_dims) * jumps, np.zeros(count)
        log_prob = model.log_prob_fn(proposed)
        accepted = log_prob + correction + random.standard_exponential(count) > state.log_prob
        np.copyto(current, proposed, where=accepted[:, None])
        np.copyto(state.log_prob, log_prob, where=accepted)
        return state, accepted
