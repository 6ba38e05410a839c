"""Weights for averaging models, from pointwise log densities of shape (n_origins, n_models).

Stacking and pseudo-BMA+ are from Yao, Vehtari, Simpson and Gelman (2018), "Using stacking to
average Bayesian predictive distributions", Bayesian Analysis 13.
"""

import numpy as np
from scipy.optimize import minimize
from scipy.special import softmax

# Of the bootstrap. A weight's Monte Carlo error is then at most 0.5 / sqrt(2000), or about 0.01.
_N_REPLICATES = 2000
# Newton's method stops when its decrement, which bounds the error of the objective, is below this.
_NEWTON_TOLERANCE = 1e-14


def stacking_weights(log_densities: np.ndarray) -> np.ndarray:
    """The weights of the mixture of models that has the best log score.

    With p_ik the density of model k at origin i, the weights w >= 0 minimise

        sum_k w_k - mean_i log(sum_k w_k * p_ik).

    At the minimum they sum to 1, so this is the stacking problem without its equality constraint.
    Identical models, among which any split would be optimal, share their weight equally.
    """
    distinct, original, copies = np.unique(
        log_densities, axis=1, return_inverse=True, return_counts=True
    )
    densities = np.exp(distinct - distinct.max(axis=1, keepdims=True))

    def loss(weights: np.ndarray) -> tuple[float, np.ndarray]:
        """The objective and its gradient."""
        mixture = np.maximum(densities @ weights, 1e-100)  # the optimiser may try weights of 0
        return weights.sum() - np.log(mixture).mean(), 1 - (1 / mixture) @ densities / len(mixture)

    weights = np.full(len(copies), 1 / len(copies))
    # EM steps for a mixture's weights cannot overshoot, and start the optimiser near the optimum.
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


def sequential_stacking_weights(
    log_densities: np.ndarray, n_known: np.ndarray, prior_size: float
) -> np.ndarray:
    """Stacking weights from the first n origins alone, with a row for each n in ``n_known``.

    On a few origins plain stacking gives some models no weight, and a later value that only they
    foresee then costs without limit. So the K weights maximise

        sum_i log(sum_k w_k * p_ik) + (prior_size / K) * sum_k log(w_k),

    as if ``prior_size`` more origins had been shared out equally, each part of which only one model
    could predict. With no origins the weights are equal, and with many they are those of plain
    stacking. An origin that is NaN, or impossible under every model, is passed over.
    """
    n_models = log_densities.shape[1]
    is_usable = np.isfinite(log_densities.max(axis=1))
    usable = log_densities[is_usable]
    densities = np.exp(usable - usable.max(axis=1, keepdims=True))
    counts, places = np.unique(np.append(0, is_usable.cumsum())[n_known], return_inverse=True)
    weights, found = np.full(n_models, 1 / n_models), np.empty((len(counts), n_models))
    for row, count in enumerate(counts):  # each solution is the start of the next
        found[row] = weights = _penalised_weights(densities[:count], prior_size / n_models, weights)
    return found[places]


def _penalised_weights(densities: np.ndarray, penalty: float, weights: np.ndarray) -> np.ndarray:
    """Maximise sum_i log(p_i . w) + penalty * sum_k log(w_k) - c * sum_k w_k, from a guess.

    With c = n + K * penalty the maximum sums to 1. Let r_ik = w_k p_ik / (p_i . w). In the relative
    changes of the weights, the gradient is g = sum_i r_i + penalty - c w, and the Hessian is -H for
    H = R'R + penalty * I. The objective over min(penalty, 1) is self-concordant, so a Newton step
    that is damped by 1 / (1 + decrement) keeps the weights positive and always gains: Boyd and
    Vandenberghe (2004), "Convex Optimization", section 9.6.
    """
    total, identity = len(densities) + len(weights) * penalty, np.eye(len(weights))
    squared_decrement = np.inf
    while squared_decrement > _NEWTON_TOLERANCE:
        shares = densities * weights / (densities @ weights)[:, None]
        gradient = shares.sum(axis=0) + penalty - total * weights
        step = np.linalg.solve(shares.T @ shares + penalty * identity, gradient)
        squared_decrement = max(gradient @ step, 0) / min(penalty, 1)
        weights = weights * (1 + step / (1 + np.sqrt(squared_decrement)))
    return weights / weights.sum()


def pseudo_bma_plus_weights(log_densities: np.ndarray, block_length: int) -> np.ndarray:
    """Pseudo-BMA+ weights: the softmax of the models' totals, averaged over a Bayesian bootstrap.

    Neighbouring origins are correlated, so the bootstrap reweights blocks of ``block_length``
    origins, where Yao et al. reweight single values. With B blocks, and s_bk the sum of model k's
    log densities in block b,

        w = E[softmax_k(B * sum_b a_b * s_bk)],    a ~ Dirichlet(1, ..., 1).

    A model with a density of 0 at any origin gets no weight.
    """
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
