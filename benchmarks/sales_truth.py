"""The evidence of the sales models without MCMC, against which their scores are checked.

The likelihood is expanded to second order in the effects and the log dispersion, at a mode. Given
the three spreads, the integral is then normal, and the spreads are summed on a grid. Importance
sampling from that approximation corrects it, to within about 0.01.
"""

from collections.abc import Callable
from itertools import product

import numpy as np
from sales_panels import Panel
from scipy import stats
from scipy.linalg import block_diag, cho_solve, solve_triangular
from scipy.special import gammaln, logsumexp, softmax

# From sales, log means and the log dispersion: each row's log likelihood, and that one's log prior.
Family = Callable[[np.ndarray, np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]
_N_NODES, _N_DRAWS, _STEP = 10, 4000, 1e-3


def negative_binomial(sales: np.ndarray, log_mean: np.ndarray, log_shape: np.ndarray) -> tuple:
    shape, log_total = np.exp(log_shape), np.logaddexp(log_mean, log_shape)
    rows = gammaln(sales + shape) - gammaln(shape) - gammaln(sales + 1)
    rows = rows + shape * (log_shape - log_total) + sales * (log_mean - log_total)
    return rows, 2 * log_shape - 0.1 * shape


def log_normal(sales: np.ndarray, log_mean: np.ndarray, log_sigma: np.ndarray) -> tuple:
    logs, sigma = np.log(sales + 1), np.exp(log_sigma)
    return stats.norm.logpdf(logs, log_mean, sigma) - logs, log_sigma - sigma**2 / 2


def log_evidence(panel: Panel, family: Family, n_weeks: int) -> float:
    """Of the first weeks, up to a constant that is the same for any number of them."""
    known, n_stores = panel.week < n_weeks, panel.store.max() + 1
    stores, sales = np.eye(n_stores)[panel.store], panel.sales[known]
    design = np.hstack([panel.seasons, *(stores * x[:, None] for x in panel.regressors.values())])[
        known
    ]

    def log_likelihood(points: np.ndarray) -> np.ndarray:
        rows, prior = family(sales, points[:, :-1] @ design.T, points[:, -1:])
        return rows.sum(axis=1) + prior[:, 0]

    def prior_precision(spreads: np.ndarray) -> np.ndarray:
        """With the effects' means integrated out. The dispersion's prior is with the likelihood."""
        blocks = [(np.eye(n_stores) - 4 / (sd**2 + 4 * n_stores)) / sd**2 for sd in spreads]
        return block_diag(4 * np.eye(6), *blocks, 0)

    def expansion(point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The log likelihood's gradient and minus its Hessian, by differences in each row."""
        shifts = np.array([-_STEP, 0, _STEP])
        rows, prior = family(
            sales, design @ point[:-1] + shifts[:, None, None], point[-1] + shifts[:, None]
        )
        first, second = np.array([-0.5, 0, 0.5]) / _STEP, np.array([1, -2, 1]) / _STEP**2
        along = rows[1].sum(axis=1) + prior[:, 0]
        mixed = (first @ np.tensordot(first, rows, 1)) @ design
        hessian = np.block(
            [[design.T * (second @ rows[:, 1]) @ design, mixed[:, None]], [mixed, second @ along]]
        )
        return np.append(first @ rows[:, 1] @ design, first @ along), -hessian

    rough, guess = prior_precision(spreads := np.array([0.5, 0.1, 0.2])), np.log(sales + 1)
    mode = np.append(np.linalg.solve(design.T @ design + rough[:-1, :-1], guess @ design), -1.0)
    mode[-1] = max(
        np.linspace(-2, 3, 26), key=lambda s: log_likelihood(np.append(mode[:-1], s)[None])[0]
    )
    for _ in range(6):
        slope, information = expansion(mode)
        mode += np.linalg.solve(information + rough, slope - rough @ mode)
    slope, information = expansion(mode)
    linear = slope + information @ mode

    def given(spreads: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """The log mass of these spreads, and the points' mean and root precision."""
        prior = prior_precision(spreads)
        root = np.linalg.cholesky(information + prior)
        mean = cho_solve((root, True), linear)
        volume = np.linalg.slogdet(prior[:-1, :-1])[1] / 2 - np.log(np.diag(root)).sum()
        return volume + linear @ mean / 2 - 2 * spreads @ spreads, mean, root

    axes, widths = [], []
    for axis in range(3):  # each spread's range, from a scan with the others held
        scan = np.linspace(0.005, 1.5, 150)
        masses = np.array([given(np.where(np.arange(3) == axis, sd, spreads))[0] for sd in scan])
        inside = scan[masses > masses.max() - 13]
        low, widths = inside[0] - 0.005, [*widths, (np.ptp(inside) + 0.01) / _N_NODES]
        axes.append(low + widths[-1] * (np.arange(_N_NODES) + 0.5))
    nodes = np.array(list(product(*axes)))
    masses, rng, corrections = [given(node)[0] for node in nodes], np.random.default_rng(0), []
    for node, count in zip(nodes, rng.multinomial(_N_DRAWS, softmax(masses)), strict=True):
        if count:
            _, mean, root = given(node)
            points = mean + solve_triangular(root.T, rng.normal(size=(len(mean), count))).T
            quadratic = points @ linear - np.einsum("sp,sp->s", points @ information, points) / 2
            corrections.extend(log_likelihood(points) - quadratic)
    return float(logsumexp(masses) + np.log(widths).sum() + logsumexp(corrections))
