"""The outcome of a cross-validation."""

import html
from dataclasses import MISSING, dataclass, field, fields
from typing import Any

import numpy as np
import pandas as pd

from sklfo._checks import listed
from sklfo._numerics.psis import reliable_k
from sklfo._results import export
from sklfo._results.storage import pack, unpack

FORMAT_VERSION = 2


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LFOResult:
    """Scores and diagnostics from :func:`cross_validate_lfo`.

    With ``series``, every frame has a leading ``series`` level or column, and an origin is a
    pair ``(series, origin)``.

    Attributes
    ----------
    elpd : float
        Expected log predictive density: the sum over origins. Greater is better.
    se : float
        Its standard error from the finite series, allowing for overlap and serial correlation.
    mcse : float
        Its Monte Carlo error from the finite draws, allowing for origins that share them.
    pointwise : DataFrame
        One row per origin: ``time`` (label of the first predicted step), ``elpd``, ``pareto_k``
        (at a refit, the k that caused it), ``ess``, ``refit``, one column per metric and, under
        moment matching, ``moment_matched``. An origin with nothing observed to predict has NaN.
    totals : dict
        Each metric's sum over origins, ``"elpd"`` included.
    fit_origins : list
        Where the estimator was fitted, in the order of fitting.
    fit_warnings : dict
        The warnings of each fit that gave any, by origin.
    warnings : list of str
        Everything that the run warned of.
    notes : list of str
        What the estimator says of how its model was read. These are no cause for doubt.
    skipped : dict
        Under ``on_error="skip"``, the series that were left out, each with the reason.
    leadwise : DataFrame or None
        The metrics other than ``elpd``, indexed by origin and lead.
    forecasts : DataFrame or None
        One row per forecast value: ``origin``, ``lead``, ``time``, ``observed``, ``mean``, the
        quantiles (``q0.05`` and so on) and the metrics. Needs a metric of predictive draws.
    by_series : dict or None
        The result of each series.
    audit : DataFrame or None
        By origin: the ``approximate`` and ``exact`` ELPD, their ``difference`` and its ``mcse``.
    method, horizon, gap, step, k_threshold
        The settings of the run.
    n_draws : int
        Draws in the smallest fit.
    """

    elpd: float
    se: float
    mcse: float
    pointwise: pd.DataFrame
    totals: dict[str, float]
    fit_origins: list[Any]
    method: str
    horizon: int
    gap: int
    step: int
    k_threshold: float
    n_draws: int
    fit_warnings: dict[Any, list[str]] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    skipped: dict[Any, str] = field(default_factory=dict)
    leadwise: pd.DataFrame | None = None
    forecasts: pd.DataFrame | None = None
    by_series: dict[Any, "LFOResult"] | None = None
    audit: pd.DataFrame | None = None
    _data_digest: str = ""
    _spoiled: bool = False

    @property
    def n_fits(self) -> int:
        """Calls of ``fit``, the first included. An audit's fits are counted in ``audit``."""
        return len(self.fit_origins)

    @property
    def n_unscored(self) -> int:
        """Origins at which y is missing for every predicted step."""
        return int(self.pointwise["elpd"].isna().sum())

    @property
    def worst_k(self) -> float:
        """The largest Pareto k among the weights that were used; NaN if none were."""
        return float(self.pointwise["pareto_k"][~self.pointwise["refit"]].max())

    @property
    def reliable(self) -> bool:
        """False if a warning casts doubt on the scores, or weights with too high a k were used."""
        return not (self._spoiled or self.worst_k > reliable_k(self.n_draws))

    @property
    def by_lead(self) -> pd.DataFrame | None:
        """Each metric's mean over origins, indexed by lead."""
        return None if self.leadwise is None else self.leadwise.groupby(level="lead").mean()

    def to_xarray(self) -> Any:
        """The pointwise values as an ``xarray.Dataset``, with the totals as attributes."""
        return export.to_xarray(self)

    def to_arviz(self) -> Any:
        """The result as ArviZ's ELPD type."""
        return export.to_arviz(self)

    def __repr__(self) -> str:
        rows = self._summary()
        width = max(len(label) for label, _ in rows)
        return "\n".join([self._title(), *(f"  {label:<{width}}  {text}" for label, text in rows)])

    def _repr_html_(self) -> str:
        style = 'style="text-align: left"'
        rows = "".join(
            f"<tr><th {style}>{html.escape(label)}</th><td {style}>{html.escape(text)}</td></tr>"
            for label, text in self._summary()
        )
        caption = f"<caption {style}>{html.escape(self._title())}</caption>"
        # These classes keep MathJax from reading dollar signs in names as mathematics.
        return f'<table class="tex2jax_ignore mathjax_ignore">{caption}{rows}</table>'

    def _title(self) -> str:
        if self.method == "loo":
            return "Leave-one-out cross-validation (PSIS)"
        method = "exact" if self.method == "exact" else f"{self.method} PSIS"
        gap = f", gap {self.gap}" if self.gap else ""
        return f"Leave-future-out cross-validation ({method}, horizon {self.horizon}{gap})"

    def _summary(self) -> list[tuple[str, str]]:
        unscored = f" ({self.n_unscored} unscored: y is missing)" if self.n_unscored else ""
        places = (
            f" (at {listed(self.fit_origins)})"
            if self.by_series is None and self.method != "exact"
            else ""
        )
        rows = [
            ("ELPD", f"{self.elpd:.2f}"),
            ("SE", f"{self.se:.2f}"),
            ("MCSE", f"{self.mcse:.2f}"),
            ("origins", f"{len(self.pointwise)}{unscored}"),
            ("fits", f"{self.n_fits}{places}"),
        ]
        if not np.isnan(self.worst_k):
            rows.append(("worst k", f"{self.worst_k:.2f} (threshold {self.k_threshold:g})"))
        if "moment_matched" in self.pointwise:
            rows.append(("moves", f"{self.pointwise['moment_matched'].sum()} by moment matching"))
        if self.by_series is not None:
            rows.append(("series", f"{len(self.by_series)} ({listed(list(self.by_series))})"))
        for name, total in self.totals.items():
            if name != "elpd":
                rows.append(
                    (
                        str(name),
                        f"{total:.6g} in total, {self.pointwise[name].mean():.4g} per origin",
                    )
                )
        if self.audit is not None and len(self.audit):
            largest = self.audit["difference"].abs().max()
            rows.append(
                ("audit", f"{len(self.audit)} exact fits, largest difference {largest:.3f}")
            )
        if self.method == "backward":
            rows.append(("note", "backward PSIS runs high, by more than the MCSE"))
        rows += [("note", note) for note in self.notes]
        if not self.reliable:
            rows.append(("reliable", "no"))
        return rows + [("warning", message) for message in self.warnings]

    def __getstate__(self) -> dict[str, Any]:
        frames = {name: pack(v) for name, v in vars(self).items() if isinstance(v, pd.DataFrame)}
        others = {name: value for name, value in vars(self).items() if name not in frames}
        return {"format_version": FORMAT_VERSION, "frames": frames, "others": others}

    def __setstate__(self, state: dict[str, Any]) -> None:
        version = state["format_version"]
        if version > FORMAT_VERSION:
            raise ValueError(
                f"This result is stored in format {version}. Upgrade sklfo to open it."
            )
        for one in fields(self):  # a field that is newer than the stored format has its default
            if one.default_factory is not MISSING:
                vars(self)[one.name] = one.default_factory()
        vars(self).update(state["others"], **{n: unpack(v) for n, v in state["frames"].items()})
