"""What a result prints, as text and in a notebook.

Both show the same title and the same rows, each of which is a label and a text.
"""

import html
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Protocol

import pandas as pd

from sklfo._checks import listed
from sklfo._numerics.psis import reliable_k
from sklfo._results.export import Exportable

# These HTML classes keep MathJax from reading dollar signs in names as mathematics.
NO_MATHJAX = "tex2jax_ignore mathjax_ignore"
# The most skipped series whose reasons are printed.
_MAX_SKIPPED = 5
# From this many fits for each series, the forward method's printout suggests the combined method.
_MANY_FITS = 8
# How the title describes the methods that use no importance sampling.
_METHODS_WITHOUT_PSIS = {"exact": "exact", "stacked": "stacked mixture", "given": "given forecasts"}


class Printable(Exportable, Protocol):
    """The attributes of an ``LFOResult`` that are printed.

    This protocol stands in for that class, whose module imports this one.
    """

    @property
    def mcse(self) -> float: ...
    @property
    def totals(self) -> dict[str, float]: ...
    @property
    def gap(self) -> int: ...
    @property
    def warnings(self) -> list[str]: ...
    @property
    def notes(self) -> list[str]: ...
    @property
    def skipped(self) -> dict[Any, str]: ...
    @property
    def leadwise(self) -> pd.DataFrame | None: ...
    @property
    def forecasts(self) -> pd.DataFrame | None: ...
    @property
    def audit(self) -> pd.DataFrame | None: ...
    @property
    def interval(self) -> float | None: ...
    @property
    def next_weights(self) -> pd.Series | pd.DataFrame | None: ...
    @property
    def n_fits(self) -> int: ...
    @property
    def n_unscored(self) -> int: ...
    @property
    def worst_k(self) -> float: ...
    @property
    def _rests_on_few_draws(self) -> bool: ...


def as_text(result: Printable) -> str:
    rows = list(_rows(result))
    width = max(len(label) for label, _ in rows)
    return "\n".join([_title(result), *(f"  {label:<{width}}  {text}" for label, text in rows)])


def as_html(result: Printable) -> str:
    """The summary as an HTML table. It sets no colours, to suit light and dark themes alike."""
    left = "text-align: left; vertical-align: top"
    rows = "".join(
        f'<tr><th style="{left}; white-space: nowrap">{html.escape(label)}</th>'
        f'<td style="{left}; max-width: 50em; white-space: normal">{html.escape(text)}</td></tr>'
        for label, text in _rows(result)
    )
    title = f'<tr><th colspan="2" style="{left}">{html.escape(_title(result))}</th></tr>'
    return f'<table class="{NO_MATHJAX}"><thead>{title}</thead><tbody>{rows}</tbody></table>'


def metric_mean(result: Printable, name: str) -> tuple[float, str]:
    """A metric's mean, and what it is the mean over: ``"value"``, ``"step"`` or ``"origin"``.

    The unit is the finest whose scores add up to the metric's total. A metric of whole blocks, such
    as the energy score, has a mean over origins only.
    """
    for table, unit in [(result.forecasts, "value"), (result.leadwise, "step")]:
        if table is not None and name in table and table[name].notna().any():
            additive = math.isclose(table[name].sum(), result.totals[name], rel_tol=1e-9)
            if additive and (unit == "step" or table[name].notna().all()):
                return float(table[name].mean()), unit
    return float(result.pointwise[name].mean()), "origin"


def _title(result: Printable) -> str:
    if result.method == "loo":
        return "Leave-one-out cross-validation (PSIS)"
    method = _METHODS_WITHOUT_PSIS.get(result.method, f"{result.method} PSIS")
    horizon = _size_text(result, "horizon")
    gap = f", gap {_size_text(result, 'gap')}" if result.gap else ""
    return f"Leave-future-out cross-validation ({method}, horizon {horizon}{gap})"


def _size_text(result: Printable, name: str) -> str:
    """The ``"horizon"`` or ``"gap"`` in steps, as a range if it varies between origins."""
    most = getattr(result, name)
    least = result.pointwise[f"{name}_steps"].min() if f"{name}_steps" in result.pointwise else most
    return str(most) if least == most else f"{least} to {most}"


def _verdict(result: Printable) -> str:
    """Whether to trust the scores, and what to do if not."""
    if result.reliable:
        return "yes: no check found a reason to doubt these scores"
    if result.warnings:
        which = "the warning below says" if len(result.warnings) == 1 else "the warnings below say"
        return f"NO: do not choose a model by these scores until you have done what {which}"
    if result.worst_k > (limit := reliable_k(result.n_draws)):
        return (
            "NO: some fits were reused too far from their own rows. Run again with "
            f"k_threshold={math.floor(100 * limit) / 100}"
        )
    if result.method == "backward":
        return "NO: the backward method scores too high here. Run again with method='combined'"
    return "NO: run again with method='exact'"


def _rows(result: Printable) -> Iterator[tuple[str, str]]:
    """Every printed row as a label and a text, with the verdict and the warnings first."""
    yield "reliable", _verdict(result)
    yield from (("warning", message) for message in result.warnings)
    for name in result.totals:
        yield from (
            _elpd_rows(result) if name == "elpd" else [(str(name), _metric_text(result, name))]
        )
    if result.by_series is not None:
        yield "series", f"{len(result.by_series)} ({listed(list(result.by_series))})"
    elif result.forecasts is not None and "series" in result.forecasts:
        names = result.forecasts["series"].unique().tolist()
        yield "series", f"{len(names)}, pooled ({listed(names)})"
    if (weights := result.next_weights) is not None:
        label = "next weights" if weights.ndim == 1 else "mean next weights"
        shares = (weights if weights.ndim == 1 else weights.mean()).sort_values(ascending=False)
        yield label, listed([f"{name} {share:.2f}" for name, share in shares.items()])
    yield from _skipped_rows(result.skipped)
    yield from _origin_and_fit_rows(result)
    if result.audit is not None and len(result.audit):
        largest = result.audit["difference"].abs().max()
        yield "audit", f"{len(result.audit)} exact fits, largest difference {largest:.3f}"
    if result.method == "backward" and result.n_fits > 1:
        yield "note", "The backward method's scores run high. Those of method='combined' do not."
    if result.method == "forward" and result.n_fits >= _MANY_FITS * len(result.by_series or [0]):
        yield "note", "method='combined' gives a more precise total, and is quicker on slow models."
    yield from (("note", note) for note in result.notes)


def _elpd_rows(result: Printable) -> Iterator[tuple[str, str]]:
    yield "ELPD", f"{result.elpd:.2f}"
    yield "SE", f"{result.se:.2f}"
    if result._rests_on_few_draws:
        yield "MCSE", "unknown: some scores rest on a few draws"
    else:
        yield "MCSE", f"{result.mcse:.{3 if result.mcse < 0.01 else 2}f}"


def _metric_text(result: Printable, name: str) -> str:
    """A metric's mean as it is printed, beside the ideal value where there is one."""
    mean, unit = metric_mean(result, name)
    interval = "" if result.interval is None else f"{100 * result.interval:g}%"
    if name == "coverage":
        return f"{mean:.1%} of values" + (interval and f" (nominal {interval})")
    if name == "pit" and result.forecasts is not None:
        spread = result.forecasts["pit"].std()
        return f"mean {mean:.2f}, sd {spread:.2f} (0.50 and 0.29 if calibrated)"
    text = f"{mean:,.0f}" if 1e3 <= abs(mean) < 1e12 else f"{mean:.4g}"
    if name == "interval_width" and interval:
        return f"{text} per {unit} ({interval} interval)"
    if name in ("elpd_simulated", "elpd_marginal", "elpd_row"):
        return f"{result.totals[name]:.2f} in total, {text} per {unit}"
    return f"{text} per {unit}"


def _skipped_rows(reasons: Mapping[Any, str]) -> Iterator[tuple[str, str]]:
    names = list(reasons)
    yield from (("skipped", f"{name}: {reasons[name]}") for name in names[:_MAX_SKIPPED])
    if len(names) > _MAX_SKIPPED:
        yield "skipped", f"and {len(names) - _MAX_SKIPPED} more, in result.skipped"


def _origin_and_fit_rows(result: Printable) -> Iterator[tuple[str, str]]:
    """The rows that say which origins were scored, and where draws were fitted or moved."""
    table, single = result.pointwise, result.by_series is None
    names = _origin_names(table, result.gap) if single else {}

    def at(origins: Sequence[Any]) -> str:
        """The origins' names in brackets, or nothing if the result has several series."""
        if not single:
            return ""
        return f" (at {listed([names.get(i, 'the end') for i in sorted(origins)])})"

    span = f", from {names[table.index[0]]} to {names[table.index[-1]]}" if len(names) > 1 else ""
    unscored = f" ({result.n_unscored} unscored: y is missing)" if result.n_unscored else ""
    yield "origins", f"{len(table)}{span}{unscored}"
    if result.method != "given":
        where = "" if result.method in _METHODS_WITHOUT_PSIS else at(result.fit_origins)
        yield "fits", f"{result.n_fits}{where}"
    if not math.isnan(result.worst_k):
        yield "worst k", f"{result.worst_k:.2f} (threshold {result.k_threshold:g})"
    if "moment_matched" in table:
        yield "moves", f"{table['moment_matched'].sum()} by moment matching"
    if "tempered" in table and table["tempered"].any():
        surprising = table.index[table["tempered"]]
        yield "tempered", f"{len(surprising)} with surprising values{at(surprising)}"


def _origin_names(table: pd.DataFrame, gap: int) -> dict[int, str]:
    """A name for each origin: the first time that it predicts, or without times its own number."""
    times = pd.Index(table["time"])
    if times.dtype.kind in "iu" and (times == table.index + table.get("gap_steps", gap)).all():
        times = table.index
    return dict(zip(table.index, times.astype(str), strict=True))
