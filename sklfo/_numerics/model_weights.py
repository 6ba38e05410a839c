"""Weights for averaging models, from pointwise log densities of shape (n_origins, n_models)."""

import numpy as np
from scipy.optimize import minimize
from scipy.special import softmax

_N_REPLICATES = 2000


def stacking_weights(log_densities: np.ndarray) -> np.ndarray:
    """The mixture with the best log score (Yao et al. 2018). Identical models share equally."""
    distinct, original, copies = np.unique(
        log_densities, axis=1, return_inverse=True, return_counts=True
    )
    densities = np.exp(distinct - distinct.max(axis=1, keepdims=True))

    # At the optimum of this concave problem the weights sum to 1 without a constraint.
    def loss(weights: np.ndarray) -> tuple[float, np.ndarray]:
        mixture = np.maximum(densities @ weights, 1e-100)
        return weights.sum() - np.log(mixture).mean(), 1 - (1 / mixture) @ densities / len(mixture)

    weights = np.full(len(copies), 1 / len(copies))
    # Fixed-point steps cannot overshoot, and give the line search a start near the optimum.
    for _ in range(100):
        weights = weights * (1 - loss(weights)[1])
    solution = minimize(
        loss,
        weights,
        jac=True,
        method="L-BFGS-B",
        bounds=[(0, None)] * len(copies),
        options={"ftol": 1e-15, "gtol": 1e-10},
    )
    return (solution.x / solution.x.sum() / copies)[original.ravel()]


def pseudo_bma_plus_weights(log_densities: np.ndarray, block_length: int) -> np.ndarray:
    """Softmax of the totals, averaged over a Bayesian bootstrap of blocks of origins."""
    relative = log_densities - log_densities.max(axis=1, keepdims=True)
    possible = np.isfinite(relative).all(axis=0)
    blocks = np.add.reduceat(relative[:, possible], np.arange(0, len(relative), block_length))
    rng = np.random.default_rng(0)  # the weights are a fixed function of the results
    totals = np.empty((_N_REPLICATES, blocks.shape[1]))
    for replicate in totals:
        shares = rng.standard_exponential(len(blocks))
        replicate[:] = shares @ blocks / shares.mean()
    weights = np.zeros(len(possible))
    weights[possible] = softmax(totals, axis=1).mean(axis=0)
    return weights
