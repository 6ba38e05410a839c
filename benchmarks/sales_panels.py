"""Panels of weekly store sales whose time goes into sampling, in PyMC and in NumPyro.

Each store has a level, a promotion lift and a slope, which are partly pooled, and all share three
yearly harmonics. With 30 stores that makes 103 parameters. The PyMC model takes sales for negative
binomial. The NumPyro model takes them for log-normal, since JAX is ten times as slow on the other.
"""

from typing import Any, NamedTuple

import numpy as np

EFFECTS = {"level": (3.0, 0.5), "lift": (0.3, 0.15), "slope": (0.1, 0.2)}  # true mean and spread
# Of the lifts. The first gives a few divergences, and the second a funnel that NUTS cannot explore.
CENTRED_SPREADS = {"divergent": 0.075, "funnel": 0.05}


class Panel(NamedTuple):
    """One row for each store and week, week after week."""

    week: np.ndarray
    store: np.ndarray
    regressors: dict[str, np.ndarray]  # what each store's effects multiply
    seasons: np.ndarray
    sales: np.ndarray
    centred: tuple[str, ...]  # the effects that are not written as a spread times a standard normal

    @property
    def first_origin(self) -> int:
        return int(self.week[-1] + 1) // 2


def sales_panel(case: str = "plain", n_stores: int = 30, n_weeks: int = 156) -> Panel:
    """``"break"`` shifts each store's sales midway through the scored weeks, which the model does
    not foresee. ``"divergent"`` and ``"funnel"`` centre lifts that hardly differ."""
    rng = np.random.default_rng(0)
    week, store = np.arange(n_weeks).repeat(n_stores), np.tile(np.arange(n_stores), n_weeks)
    regressors = {
        "level": np.ones(len(week)),
        "lift": (rng.random(len(week)) < 0.2).astype(float),
        "slope": week / n_weeks,
    }
    turns = 2 * np.pi * week[:, None] / 52 * np.arange(1, 4)
    seasons = np.c_[np.sin(turns), np.cos(turns)]
    effects = EFFECTS | ({"lift": (0.3, CENTRED_SPREADS[case])} if case in CENTRED_SPREADS else {})
    log_mean = seasons @ rng.normal(0, 0.15, 6)
    for name, (mean, spread) in effects.items():
        log_mean += rng.normal(mean, spread, n_stores)[store] * regressors[name]
    if case == "break":
        log_mean += rng.normal(-0.3, 0.2, n_stores)[store] * (week >= 0.75 * n_weeks)
    sales = rng.negative_binomial(10, 10 / (10 + np.exp(log_mean)))
    return Panel(week, store, regressors, seasons, sales, ("lift",) * (case in CENTRED_SPREADS))


def in_pymc(panel: Panel) -> Any:
    import pymc as pm

    n_stores = int(panel.store.max() + 1)
    with pm.Model() as model:
        log_mean = panel.seasons @ pm.Normal("season", 0, 0.5, shape=6)
        for name, values in panel.regressors.items():
            mean, spread = pm.Normal(f"{name}_mean", 0, 2), pm.HalfNormal(f"{name}_sd", 0.5)
            if name in panel.centred:
                effect = pm.Normal(name, mean, spread, shape=n_stores)
            else:
                effect = mean + spread * pm.Normal(name, shape=n_stores)
            log_mean += effect[panel.store] * values
        shape = pm.Gamma("shape", 2, 0.1)
        pm.NegativeBinomial("sales", mu=pm.math.exp(log_mean), alpha=shape, observed=panel.sales)
    return model


def in_numpyro(panel: Panel) -> Any:
    from numpyro import sample
    from numpyro.distributions import HalfNormal, LogNormal, Normal

    n_stores = int(panel.store.max() + 1)

    def model() -> None:
        log_mean = panel.seasons @ sample("season", Normal(0, 0.5).expand([6]))
        for name, values in panel.regressors.items():
            mean = sample(f"{name}_mean", Normal(0, 2))
            spread = sample(f"{name}_sd", HalfNormal(0.5))
            if name in panel.centred:
                effect = sample(name, Normal(mean, spread).expand([n_stores]))
            else:
                effect = mean + spread * sample(name, Normal().expand([n_stores]))
            log_mean += effect[panel.store] * values
        sample("sales", LogNormal(log_mean, sample("sigma", HalfNormal())), obs=panel.sales + 1.0)

    return model
