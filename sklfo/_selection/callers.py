"""Noticing a search of scikit-learn's that would go wrong in a way that no split or score shows.

scikit-learn tells neither a splitter nor a scorer which search it serves, so the search is looked
for among their callers.
"""

import inspect
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

from sklearn.base import BaseEstimator

from sklfo._exceptions import LFOWarning
from sklfo._sweep.metric_choice import CALIBRATION_METRICS


def check_caller_of_split() -> None:
    """Refuse to split for a search that subsamples the rows, or that ranks by calibration."""
    for caller in _callers():
        # A halving search wraps the splitter in this class, which shuffles each split after it is
        # made. A scorer cannot notice that if the rows have no times.
        if type(caller).__name__ == "_SubsampleMetaSplitter":
            raise ValueError(
                "A halving search with resource='n_samples' draws each split's rows at random and "
                "shuffles them, which destroys their time order. Use LFOSearchCV or GridSearchCV."
            )
        if _is_search(caller):
            if metric := _calibration_metric(_ranking_scorer(caller)):
                # Without a refit, the user may want only the table of scores.
                if caller.refit:
                    raise ValueError(_cannot_rank(metric))
                warnings.warn(_cannot_rank(metric), LFOWarning, stacklevel=3)
            return


def check_caller_of_scorer(scorer: Any) -> None:
    """Warn if a search with another splitter ranks by this scorer's calibration.

    An error would only become a score of NaN. A search in another process cannot be seen.
    """
    if metric := _calibration_metric(scorer):
        search = next(filter(_is_search, _callers()), None)
        if search is not None and _ranking_scorer(search) is scorer:
            warnings.warn(_cannot_rank(metric), LFOWarning, stacklevel=3)


def _callers() -> Iterator[Any]:
    """The objects whose methods are running, innermost first."""
    frame = inspect.currentframe()
    while frame is not None:
        code = frame.f_code
        if "self" in (*code.co_varnames, *code.co_freevars):
            yield frame.f_locals.get("self")
        frame = frame.f_back


def _is_search(caller: Any) -> bool:
    return isinstance(caller, BaseEstimator) and {"scoring", "refit"} <= vars(caller).keys()


def _ranking_scorer(search: Any) -> Any:
    """The scorer whose greatest score wins the search; None if the user's own function chooses."""
    if callable(search.refit):
        return None
    return (
        search.scoring.get(search.refit) if isinstance(search.scoring, Mapping) else search.scoring
    )


def _calibration_metric(scorer: Any) -> str | None:
    metric = getattr(scorer, "metric", None)
    is_ours = type(scorer).__module__.startswith("sklfo.")
    return metric if is_ours and metric in CALIBRATION_METRICS else None


def _cannot_rank(metric: str) -> str:
    winner = "widest" if metric == "coverage" else "lowest"
    return (
        f"More {metric!r} is not better, so a search by it would choose the model with the "
        f"{winner} forecasts, and not the calibrated one. Rank by 'wis' or 'crps', which reward "
        f"calibration, or pass the models' results to compare(results, metric={metric!r})."
    )
