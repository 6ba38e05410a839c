"""The result of several independent series, from the result of each."""

import hashlib
import math
from dataclasses import replace
from typing import Any

import pandas as pd

from sklfo._checks import listed
from sklfo._results.result import LFOResult

_MAX_MESSAGES = 5


def combine(parts: dict[Any, LFOResult]) -> LFOResult:
    """The sum of independent series; or, under the key None, the one series itself."""
    if None in parts:
        return parts[None]
    results = list(parts.values())

    def stacked(attribute: str) -> pd.DataFrame | None:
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
        forecasts = forecasts.reset_index("series").reset_index(drop=True)
    digests = sorted(f"{name}:{part._data_digest}" for name, part in parts.items())
    return replace(
        results[0],
        elpd=sum(part.elpd for part in results),
        se=math.hypot(*(part.se for part in results)),
        mcse=math.hypot(*(part.mcse for part in results)),
        pointwise=stacked("pointwise"),
        totals={name: sum(part.totals[name] for part in results) for name in results[0].totals},
        fit_origins=[(name, origin) for name, part in parts.items() for origin in part.fit_origins],
        fit_warnings={
            (name, origin): messages
            for name, part in parts.items()
            for origin, messages in part.fit_warnings.items()
        },
        warnings=_gathered(parts, "warnings"),
        notes=_gathered(parts, "notes"),
        horizon=max(part.horizon for part in results),
        gap=max(part.gap for part in results),
        leadwise=stacked("leadwise"),
        forecasts=forecasts,
        audit=stacked("audit"),
        parameters=stacked("parameters"),
        by_series=parts,
        n_draws=min(part.n_draws for part in results),
        _rests_on_few_draws=any(part._rests_on_few_draws for part in results),
        _data_digest=hashlib.sha256("".join(digests).encode()).hexdigest(),
        _spoiled=not all(part.reliable for part in results),
    )


def _gathered(parts: dict[Any, LFOResult], kind: str) -> list[str]:
    """The warnings or notes of all series, each once and with the series that it is about."""
    sources: dict[str, list[str]] = {}
    for name, part in parts.items():
        for message in getattr(part, kind):
            sources.setdefault(message, []).append(repr(name))
    common = [m for m, names in sources.items() if kind == "notes" and len(names) == len(parts)]
    own = [f"Series {listed(names)}: {m}" for m, names in sources.items() if m not in common]
    if (hidden := len(own) - _MAX_MESSAGES) > 0:
        own[-hidden:] = [f"{hidden} more {kind} are in the results under by_series."]
    return common + own
