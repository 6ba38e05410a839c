"""Exact predictions of AR errors when some steps are not observed.

Variances are in units of the innovation variance. ``phi`` has shape ``(n_draws, order)``.
"""

import numpy as np


class ErrorFilter:
    """A Kalman filter for several columns at once, starting from ``order`` known errors."""

    def __init__(self, phi: np.ndarray, known: np.ndarray, step: int) -> None:
        """``known`` has shape ``(n_draws or 1, order, n_columns)`` and ends at ``step``."""
        self._phi, self._order = phi, phi.shape[1]
        self._state = np.broadcast_to(known[:, ::-1], (len(phi), *known.shape[1:]))
        self._step = self._last_seen = step
        self._streak = self._order
        self._covariance: np.ndarray | None = None  # None while every lag is known
        self._transitions: dict[int, tuple[np.ndarray, np.ndarray]] = {}

    def predict(self, step: int) -> tuple[np.ndarray, np.ndarray]:
        """Move to ``step``; the mean ``(n_draws, n_columns)`` and variance ``(n_draws,)`` there."""
        if step > self._step:
            self._advance(step - self._step)
        if self._covariance is None:
            return self._state[:, 0], np.ones(len(self._phi))
        return self._state[:, 0], np.maximum(self._covariance[:, 0, 0], 1)

    def observe(self, step: int, errors: np.ndarray) -> None:
        mean, variance = self.predict(step)
        self._streak = self._streak + 1 if step == self._last_seen + 1 else 1
        self._last_seen = step
        state = self._state.copy()
        if self._covariance is not None:
            gain = self._covariance[:, :, :1] / variance[:, None, None]
            state += gain * (errors - mean)[:, None]
            self._covariance = self._covariance - gain * self._covariance[:, :1]
            self._covariance[:, 0] = self._covariance[:, :, 0] = 0
        state[:, 0] = errors
        self._state = state
        if self._streak >= self._order:
            self._covariance = None

    def _advance(self, n_steps: int) -> None:
        settled = self._covariance is None and self._step == self._last_seen
        self._step += n_steps
        if settled and n_steps == 1:
            head = np.einsum("sp,spc->sc", self._phi, self._state)
            self._state = np.concatenate([head[:, None], self._state[:, :-1]], axis=1)
            return
        transition, noise = self._transition(n_steps)
        self._state = transition @ self._state
        if settled:
            self._covariance = noise
            return
        covariance = self._transition(1)[1] if self._covariance is None else self._covariance
        self._covariance = transition @ covariance @ transition.swapaxes(1, 2) + noise

    def _transition(self, n_steps: int) -> tuple[np.ndarray, np.ndarray]:
        """The companion matrix to this power, and the noise that builds up on the way."""
        if n_steps not in self._transitions:
            if n_steps == 1:
                matrix = np.tile(np.eye(self._order, k=-1), (len(self._phi), 1, 1))
                matrix[:, 0] = self._phi
                noise = np.zeros_like(matrix)
                noise[:, 0, 0] = 1
            else:
                first, first_noise = self._transition(n_steps // 2)
                second, second_noise = self._transition(n_steps - n_steps // 2)
                matrix = second @ first
                noise = second @ first_noise @ second.swapaxes(1, 2) + second_noise
            self._transitions[n_steps] = matrix, noise
        return self._transitions[n_steps]


def last_anchors(steps: np.ndarray, order: int) -> np.ndarray:
    """For each count of observed rows, the latest count that ends ``order`` consecutive steps.

    It is -1 where there is none. Rows before an anchor's run say nothing more about the future.
    """
    counts = np.arange(len(steps) + 1)
    if order == 0:
        return counts
    anchored = np.zeros(len(counts), dtype=bool)
    n_runs = max(0, len(steps) - order + 1)
    anchored[order:] = steps[order - 1 :] - steps[:n_runs] == order - 1
    return np.maximum.accumulate(np.where(anchored, counts, -1))


def predict_errors(
    phi: np.ndarray, errors: np.ndarray, steps: np.ndarray, queries: np.ndarray
) -> tuple[np.ndarray, np.ndarray | None]:
    """Mean and variance of the error at each queried step, given the observed ones before it.

    ``errors`` has shape ``(len(steps), n_draws)`` and starts with ``order`` consecutive steps.
    Results have shape ``(len(queries), n_draws)``; the variance is None if it is 1 throughout.
    """
    order = phi.shape[1]
    counts = np.searchsorted(steps, queries)
    mean = errors[counts - 1] * phi[:, 0]
    for lag in range(1, order):
        mean += errors[counts - 1 - lag] * phi[:, lag]
    incomplete = np.flatnonzero(queries - steps[counts - order] != order)
    if not len(incomplete):
        return mean, None

    variance, anchors, n_seen = np.ones_like(mean), last_anchors(steps, order), -1
    for query in incomplete[np.argsort(queries[incomplete], kind="stable")]:
        count = counts[query]
        if anchors[count] > n_seen:
            n_seen = anchors[count]
            tracker = ErrorFilter(
                phi, errors[n_seen - order : n_seen].T[:, :, None], steps[n_seen - 1]
            )
        for row in range(n_seen, count):
            tracker.observe(steps[row], errors[row][:, None])
        n_seen = count
        predicted, variance[query] = tracker.predict(queries[query])
        mean[query] = predicted[:, 0]
    return mean, variance


def simulate_errors(
    phi: np.ndarray, errors: np.ndarray, steps: np.ndarray, queries: np.ndarray, shocks: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Like ``predict_errors`` at later steps, but each follows the simulated ones before it.

    The simulated error is the mean plus the shock times the square root of the variance.
    """
    order = phi.shape[1]
    tracker = ErrorFilter(phi, errors[:order].T[:, :, None], steps[order - 1])
    for step, row in zip(steps[order:], errors[order:], strict=True):
        tracker.observe(step, row[:, None])
    mean, variance = np.empty_like(shocks), np.empty_like(shocks)
    for row, step in enumerate(queries):
        predicted, variance[row] = tracker.predict(step)
        mean[row] = predicted[:, 0]
        tracker.observe(step, (mean[row] + np.sqrt(variance[row]) * shocks[row])[:, None])
    return mean, variance
