"""A normal approximation at the posterior's mode, which tells the sampler where to begin."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import minimize

LogProb = Callable[[np.ndarray], np.ndarray]
_BATCH = 512


def laplace(
    log_prob: LogProb, centre: np.ndarray, root: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The mode and a root of the covariance there, from a guess at both."""
    n_dims = len(centre)
    offsets = 1e-3 * np.vstack([np.zeros(n_dims), np.eye(n_dims), -np.eye(n_dims)])

    def loss(standard: np.ndarray) -> tuple[float, np.ndarray]:
        values = -log_prob(centre + (standard + offsets) @ root.T)
        if not np.isfinite(values).all():
            return 1e100, np.zeros(n_dims)
        return values[0], (values[1 : n_dims + 1] - values[n_dims + 1 :]) / 2e-3

    options = {"gtol": 0.05, "ftol": 1e-13, "maxiter": 200}
    best = minimize(loss, np.zeros(n_dims), jac=True, method="L-BFGS-B", options=options)
    mode = centre + root @ best.x
    # Curvatures are measured over a fraction of the guessed spread, so a poor guess needs repeats.
    for _ in range(4):
        hessian = _hessian(log_prob, mode, root)
        if not np.isfinite(hessian).all():
            break
        curvatures, directions = np.linalg.eigh(-hessian)
        root = root @ directions / np.sqrt(np.where(curvatures > 0, np.maximum(curvatures, 0.1), 1))
        if np.all((curvatures <= 0) | ((curvatures > 0.1) & (curvatures < 10))):
            break
    return mode, root


def _hessian(
    log_prob: LogProb, point: np.ndarray, root: np.ndarray, step: float = 0.3
) -> np.ndarray:
    """In units of ``root``, from second differences along each pair of axes."""
    rows, columns = np.triu_indices(len(point))
    moves = step / 2 * (root.T[rows] + root.T[columns])
    points = point + np.vstack([0 * point, moves, -moves])
    values = np.concatenate(
        [log_prob(points[i : i + _BATCH]) for i in range(0, len(points), _BATCH)]
    )
    along = np.empty((len(point), len(point)))
    with np.errstate(invalid="ignore"):
        second = (values[1:].reshape(2, -1).sum(axis=0) - 2 * values[0]) / step**2
        along[rows, columns] = along[columns, rows] = second
        return 2 * along - (along.diagonal() + along.diagonal()[:, None]) / 2
