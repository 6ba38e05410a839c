"""Results in the types of xarray and ArviZ."""

import math
import warnings
from collections.abc import Mapping
from typing import Any, Protocol

import numpy as np
import pandas as pd

from sklfo._checks import import_extra
from sklfo._exceptions import LFOWarning


class Exportable(Protocol):
    """The attributes of an ``LFOResult`` that are exported.

    This protocol stands in for that class, whose module imports this one.
    """

    @property
    def elpd(self) -> float: ...
    @property
    def se(self) -> float: ...
    @property
    def pointwise(self) -> pd.DataFrame: ...
    @property
    def fit_origins(self) -> list[Any]: ...
    @property
    def method(self) -> str: ...
    @property
    def horizon(self) -> int: ...
    @property
    def k_threshold(self) -> float: ...
    @property
    def n_draws(self) -> int: ...
    @property
    def reliable(self) -> bool: ...
    @property
    def by_series(self) -> Mapping[Any, "Exportable"] | None: ...


def to_xarray(result: Exportable) -> Any:
    """The ``pointwise`` table as a Dataset, with the totals and settings as its attributes."""
    xarray = import_extra("xarray", "xarray")
    dataset = xarray.Dataset.from_dataframe(result.pointwise).set_coords("time")
    names = ("elpd", "se", "mcse", "n_fits", "method", "horizon", "gap", "step", "k_threshold")
    return dataset.assign_attrs({name: getattr(result, name) for name in names})


def to_arviz(result: Exportable, repeats: float) -> Any:
    """The scored origins as the ELPD type that the installed ArviZ has for this method.

    ``repeats`` is the number of blocks that hold a predicted step, on average.
    """
    if math.isnan(result.elpd):
        raise ValueError(
            "These forecasts have no ELPD, which is all that ArviZ compares. Use sklfo.compare "
            "with one of their metrics, or to_xarray."
        )
    xarray = import_extra("xarray", "xarray")
    types = import_extra("arviz_stats.utils", "xarray")
    if repeats > 1:
        warnings.warn(
            f"The blocks of these origins overlap, so each step is scored about {repeats:.3g} "
            "times. ArviZ's standard errors ignore that, and the dse of its compare may be too "
            f"small by a factor of {math.sqrt(repeats):.1f} or more. Use sklfo.compare, or a "
            "splitter whose step equals its horizon.",
            LFOWarning,
            stacklevel=3,
        )
    scored = result.pointwise.dropna(subset="elpd")
    origins = scored.index.get_level_values("origin")
    coordinates = {
        name: ("origin", scored.index.get_level_values(name)) for name in scored.index.names
    }
    if result.by_series is not None:  # origins repeat, and ArviZ needs unique coordinates
        coordinates["series_origin"] = coordinates.pop("origin")

    def column(name: str) -> Any:
        return xarray.DataArray(
            scored[name].to_numpy(), dims="origin", coords=coordinates, name=name
        )

    exact = result.method in ("exact", "stacked")  # neither has importance weights of its own
    shared = {
        "elpd": result.elpd,
        "se": result.se,
        "p": np.nan,  # needs a fit on all rows, which is not made
        "n_samples": result.n_draws,
        "n_data_points": len(scored),
        "scale": "log",
        "warning": not result.reliable,
        "good_k": None if exact else result.k_threshold,
        "elpd_i": column("elpd"),
        # ArviZ has no k where it refitted, and reads any high k as a fault.
        "pareto_k": None if exact else column("pareto_k").where(~column("refit")),
    }
    if not hasattr(types, "ELPDDataLFO"):  # releases for Python 3.11 have one type for all kinds
        return types.ELPDData(kind="loo" if result.method == "loo" else "lfo_cv", **shared)
    if result.method == "loo":
        return types.ELPDDataLOO(**shared)
    parts = [result] if result.by_series is None else list(result.by_series.values())
    # Under PSIS, the first fit of a series does not count as a refit.
    refits = np.concatenate([part.fit_origins[0 if exact else 1 :] for part in parts]).astype(int)
    return types.ELPDDataLFO(
        forecast_horizon=result.horizon,
        min_observations=int(origins.min()),
        refits=refits,
        n_refits=len(refits),
        **shared,
    )
