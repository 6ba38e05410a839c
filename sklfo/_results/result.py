"""The outcome of a cross-validation."""

from dataclasses import MISSING, dataclass, field, fields
from typing import Any

import numpy as np
import pandas as pd

from sklfo._numerics.psis import reliable_k
from sklfo._results import export, grouping, summary
from sklfo._results.blocks import blocks_by_series
from sklfo._results.storage import pack, unpack

# The version of a pickled result's layout. A release refuses a result of a later version.
# In format 3 the horizon and gap may vary by origin, which a reader of format 2 would overlook.
FORMAT_VERSION = 3
# The key of the sketches in a result's ``_per_value``.
SKETCH = "sketch"
# Format 1 did not store the metrics' directions. These are those of the metrics that it had.
_FORMAT_1_SIGNS = dict.fromkeys(["elpd_simulated", "elpd_marginal"], 1) | dict.fromkeys(
    ["rmse", "squared_error", "absolute_error", "crps", "interval_width"], -1
)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LFOResult:
    """Scores and diagnostics from :func:`cross_validate_lfo`, :func:`stack` and the like.

    If each series had a model of its own, every frame has a leading ``series`` level or column, and
    an origin is a pair ``(series, origin)``. If one model had them all, as in a pooled panel or a y
    with several columns, only ``forecasts`` has that column.

    Attributes
    ----------
    elpd : float
        Expected log predictive density: the sum over origins. Greater is better. It is NaN, and
        not in ``totals``, for forecasts from :func:`score_forecasts`.
    se : float
        Its standard error from the finite series, allowing for overlap and serial correlation.
    mcse : float
        Its Monte Carlo error from the finite draws, allowing for origins that share them. It
        is too small where a warning says that scores rest on a few draws.
    pointwise : DataFrame
        One row per origin: ``time`` (label of the first predicted step), ``elpd``, ``pareto_k``
        (at a refit, the k that caused it), ``ess``, ``refit``, one column per metric and, under
        moment matching, ``moment_matched``. ``tempered`` marks a block so surprising that its score
        needed tempering, or one more fit that includes the block. An origin with nothing observed
        to predict has NaN.
        If the horizon or the gap is a duration, ``horizon_steps`` and ``gap_steps`` say how many
        steps it held.
    totals : dict
        Each metric's sum over origins, ``"elpd"`` included.
    fit_origins : list
        Where the estimator was fitted, in the order of fitting. The combined method's fits may be
        made side by side, and are in the order of time.
    fit_warnings : dict
        The warnings of each fit that gave any, by origin.
    warnings : list of str
        Everything that the run warned of.
    notes : list of str
        How the table, its calendar and the model were read. These are no cause for doubt.
    skipped : dict
        The series that were left out, under ``on_error="skip"`` or because the run stopped, each
        with the reason.
    leadwise : DataFrame or None
        The metrics other than ``elpd``, summed over the values of each origin and lead.
    forecasts : DataFrame or None
        One row per forecast value: ``origin``, ``lead``, ``time``, ``observed``, ``mean``, the
        quantiles (``q0.05`` and so on), the metrics, and ``row``, its position in your table.
        Needs a metric of predictive draws, or ``"elpd_row"``.
    parameters : DataFrame or None
        Under ``track_parameters=True``, by origin and parameter: the posterior ``mean``, ``sd``
        and quantiles, given the steps before the origin.
    by_series : dict or None
        The result of each series, if each had a model of its own.
    weights : DataFrame or None
        From :func:`stack`: the weight of each model, by origin.
    next_weights : Series, DataFrame or None
        From :func:`stack`: the weights from all blocks, for :func:`forecast`. If each series had
        models of its own, it has a row for each.
    audit : DataFrame or None
        By origin: the ``approximate`` and ``exact`` ELPD, their ``difference`` and its ``mcse``.
    method, horizon, gap, step, k_threshold
        The settings of the run, in steps. Where they vary, the longest horizon and gap, and the
        median step. ``method`` is the one that gave the scores: ``"combined"`` if that took over,
        ``"stacked"`` for a mixture and ``"given"`` for forecasts that were made elsewhere.
    interval, quantiles, seasonal_period
        The settings of its metrics. None in a result that was stored without them.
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
    parameters: pd.DataFrame | None = None
    weights: pd.DataFrame | None = None
    interval: float | None = None
    quantiles: tuple[float, ...] | None = None
    seasonal_period: int | None = None
    # The private fields are pickled too, so their names must stay.
    # For each metric, 1 if more is better and -1 if less is.
    _signs: dict[str, int] = field(default_factory=dict)
    # The metrics that are functions of the user's. Some may have the name of a built-in one.
    _own_metrics: tuple[str, ...] = ()
    # Whether some score is carried by so few draws that mcse understates the error.
    _rests_on_few_draws: bool = False
    # A hash of y and its division into steps, by which compare recognises the same data.
    _data_digest: str = ""
    # Whether the run met a problem that makes the result unreliable.
    _spoiled: bool = False
    # For each scaled metric, its naive errors by origin and target. Only results of format 3 that
    # lack _per_value have them.
    _scales: dict[str, np.ndarray] | None = None
    # The next three are None or empty in results of earlier releases, and in a result with
    # by_series, whose parts have them.
    # Each time step: its label, and the counts that give its lead.
    _steps: pd.DataFrame | None = None
    # Each value of y: its step, and the columns series, target, observed and row of forecasts.
    _observed: pd.DataFrame | None = None
    # Arrays along the rows of forecasts: each scaled metric's divisors, and the sketches.
    _per_value: dict[str, np.ndarray] = field(default_factory=dict)
    # A mixture's weights from all its blocks, by model.
    _next_weights: dict[Any, float] | None = None
    # The length of the user's table, which scores_by's labels must match. None if not stored.
    _n_rows: int | None = None

    @property
    def n_fits(self) -> int:
        """Calls of ``fit``, the first included. An audit's fits are counted in ``audit``."""
        return len(self.fit_origins)

    @property
    def n_unscored(self) -> int:
        """Origins at which y is missing for every predicted step."""
        # The first total is the ELPD, or another metric in a result that has no ELPD.
        return int(self.pointwise[next(iter(self.totals))].isna().sum())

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
        """Each metric's mean over the predicted values, indexed by lead.

        ``"elpd_marginal"`` and ``"elpd_simulated"`` score the values of a time step together, so
        theirs are means over origins.
        """
        return grouping.by_lead(self.leadwise, self.forecasts)

    @property
    def next_weights(self) -> pd.Series | pd.DataFrame | None:
        if self.weights is None:
            return None
        rows = [list((part._next_weights or {}).values()) for part in self._parts.values()]
        names = pd.Index(list(self._parts), name="series", tupleize_cols=False)
        table = pd.DataFrame(rows, names, self.weights.columns)
        return table.iloc[0].rename("weight") if self.by_series is None else table

    @property
    def _parts(self) -> dict[Any, "LFOResult"]:
        """The result of each series by name; without ``series``, this result under None."""
        return {None: self} if self.by_series is None else self.by_series

    def scores_by(self, labels: Any) -> pd.DataFrame:
        """The scores of the rows, grouped by any label, such as the store or the weekday.

        Parameters
        ----------
        labels : array-like of shape (n_rows,), DataFrame or str
            A label for each row of the table that was scored, in that table's own order; several
            columns of labels; or the name of a column of ``forecasts``.

        Returns
        -------
        DataFrame
            By label: ``n_forecasts``, the sum of ``elpd_row`` and the mean of each other metric.
            ``elpd_row`` scores each row alone, and ``elpd`` the rows of a block together, so the
            two totals differ by how much those rows tell about one another.
        """
        return grouping.scores_by(self.forecasts, list(self.totals), labels, self._n_rows)

    def to_xarray(self) -> Any:
        """The pointwise values as an ``xarray.Dataset``, with the totals as attributes."""
        return export.to_xarray(self)

    def to_arviz(self) -> Any:
        """The result as ArviZ's ELPD type.

        ArviZ takes the origins for independent. If their blocks overlap, the standard errors of its
        ``compare`` are therefore too small, and this method warns. Use :func:`sklfo.compare` then.
        """
        return export.to_arviz(self, max(one.repeats for one in blocks_by_series(self).values()))

    def __repr__(self) -> str:
        return summary.as_text(self)

    def _repr_html_(self) -> str:
        return summary.as_html(self)

    def __getstate__(self) -> dict[str, Any]:
        """The fields, with frames as plain arrays so that any version of pandas can open them."""
        frames = {name: pack(v) for name, v in vars(self).items() if isinstance(v, pd.DataFrame)}
        others = {name: value for name, value in vars(self).items() if name not in frames}
        return {"format_version": FORMAT_VERSION, "frames": frames, "others": others}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Restore a result of this format or an earlier one, filling in what that one lacks."""
        version = state["format_version"]
        if version > FORMAT_VERSION:
            raise ValueError(
                f"This result is stored in format {version}. Upgrade sklfo to open it."
            )
        for one in fields(self):  # a field that is newer than the stored format has its default
            if one.default_factory is not MISSING:
                vars(self)[one.name] = one.default_factory()
        vars(self).update(state["others"], **{n: unpack(v) for n, v in state["frames"].items()})
        if version == 1:  # only its warnings tell whether scores rest on a few draws
            messages = [
                *self.warnings,
                *(m for p in (self.by_series or {}).values() for m in p.warnings),
            ]
            vars(self)["_rests_on_few_draws"] = any("rest on a few draws" in m for m in messages)
            self._signs.update({n: s for n, s in _FORMAT_1_SIGNS.items() if n in self.totals})
