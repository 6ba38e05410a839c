"""The result of several independent series, from the result of each."""

import hashlib
import math
from dataclasses import replace
from typing import Any

import pandas as pd

from sklfo._checks import listed
from sklfo._results.result import LFOResult

# The most warnings, or notes, about particular series that a combined result repeats.
_MAX_MESSAGES = 5


def combine(parts: dict[Any, LFOResult]) -> LFOResult:
    """One result from the results of independent series, which are given by name.

    Totals add, errors add in quadrature, and tables are stacked under a ``series`` level. The other
    settings are those of the first series. A run without ``series`` has the single key None, and
    its result is returned as it is.
    """
    if None in parts:
        return parts[None]
    results = list(parts.values())

    def stacked(attribute: str) -> pd.DataFrame | None:
        """One table of all series, under a ``series`` level; None if no series has it."""
        frames = {name: getattr(part, attribute) for name, part in parts.items()}
        frames = {name: frame for name, frame in frames.items() if frame is not None}
        if not frames:
            return None
        keys = pd.Index(list(frames), tupleize_cols=False)
        joined = pd.concat(frames.values())
        levels = [joined.index.get_level_values(i) for i in range(joined.index.nlevels)]
        series = keys.repeat([len(frame) for frame in frames.values()]).rename("series")
        return joined.set_axis(pd.MultiIndex.from_arrays([series, *levels]))

    forecasts = stacked("forecasts")
    if forecasts is not None:
        # A part with a wide y names its columns under both "series" and "target". Here "series"
        # must name the part instead.
        forecasts = forecasts.drop(columns="series", errors="ignore")
        forecasts = forecasts.reset_index("series").reset_index(drop=True)
    metrics = [name for name in results[0].totals if all(name in part.totals for part in results)]
    digests = sorted(f"{name}:{part._data_digest}" for name, part in parts.items())
    return replace(
        results[0],
        elpd=sum(part.elpd for part in results),
        se=math.hypot(*(part.se for part in results)),
        mcse=math.hypot(*(part.mcse for part in results)),
        pointwise=stacked("pointwise"),
        totals={name: sum(part.totals[name] for part in results) for name in metrics},
        fit_origins=[(name, origin) for name, part in parts.items() for origin in part.fit_origins],
        fit_warnings={
            (name, origin): messages
            for name, part in parts.items()
            for origin, messages in part.fit_warnings.items()
        },
        warnings=_gathered(parts, "warnings"),
        notes=_gathered(parts, "notes"),
        # Where the combined method took over for only some series, their notes say so.
        method=next((part.method for part in results if part.method != "combined"), "combined"),
        horizon=max(part.horizon for part in results),
        gap=max(part.gap for part in results),
        leadwise=stacked("leadwise"),
        forecasts=forecasts,
        audit=stacked("audit"),
        parameters=stacked("parameters"),
        weights=stacked("weights"),
        by_series=parts,
        n_draws=min(part.n_draws for part in results),
        _rests_on_few_draws=any(part._rests_on_few_draws for part in results),
        _data_digest=hashlib.sha256("".join(digests).encode()).hexdigest(),
        _spoiled=not all(part.reliable for part in results),
        _steps=None,
        _observed=None,
        _per_value={},
        _next_weights=None,
    )


def _gathered(parts: dict[Any, LFOResult], kind: str) -> list[str]:
    """The ``"warnings"`` or ``"notes"`` of all series, each once, naming the series it is about.

    A note that every series has names none of them, and is never cut from the list.
    """
    sources: dict[str, list[str]] = {}
    for name, part in parts.items():
        for message in getattr(part, kind):
            sources.setdefault(message, []).append(repr(name))
    common = [m for m, names in sources.items() if kind == "notes" and len(names) == len(parts)]
    specific = [f"Series {listed(names)}: {m}" for m, names in sources.items() if m not in common]
    if (hidden := len(specific) - _MAX_MESSAGES) > 0:
        specific[-hidden:] = [f"{hidden} more {kind} are in the results under by_series."]
    return common + specific
