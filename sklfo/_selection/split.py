"""The leave-future-out splitter."""

import sys
import warnings
from collections.abc import Iterator
from numbers import Real
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import sklearn
from sklearn.model_selection import BaseCrossValidator

from sklfo._checks import check_integer
from sklfo._exceptions import LFOWarning
from sklfo._input.cutoff import first_origin, read_cutoff
from sklfo._input.labels import time_labels, time_order, time_steps
from sklfo._input.named_columns import named_labels
from sklfo._input.row_index import indexed_steps, misalignment, telling_levels
from sklfo._input.tables import require_same_length
from sklfo._selection.scorer import MatchedScorer, PSISLFOScorer


class LeaveFutureOut(BaseCrossValidator):
    """Train on the past, test on the future, step forward.

    An *origin* is the number of time steps known when a forecast is made. Origin ``i`` trains on
    steps ``[0, i)`` and predicts ``[i + gap, i + gap + horizon)``. All sizes count time steps:
    rows that share a time label are one step. Labels are ``groups``, else a datetime or period
    index, else row order.

    Parameters
    ----------
    min_train_size : int, date or duration, default=20
        The first origin. With 0 the first step is predicted from the prior, and the ELPD at
        horizon 1 is the log marginal likelihood. A date (text, a ``Timestamp`` or a ``Period``)
        makes the first step on or after it the first to be predicted, in every series. A duration
        (a timedelta, a ``DateOffset`` or text such as ``"90 days"``) is the span of the first
        training steps. Both need dated steps.
    horizon : int, default=1
        Steps predicted at each origin.
    block_size : int or None, default=1
        Origins in each split; None puts them all in one. A split trains up to its first origin
        and tests on every row that its origins predict. :class:`PSISLFOScorer` saves fits only
        within a split. :func:`cross_validate_lfo` ignores this.
    step : int, default=1
        Distance between origins.
    gap : int, default=0
        Steps left unseen between the training steps and the predicted ones.
    max_train_size : int or None, default=None
        Train on at most this many of the latest steps.

    Examples
    --------
    >>> from sklfo import LeaveFutureOut
    >>> for train, test in LeaveFutureOut(3, horizon=2).split([[0]] * 6):
    ...     print(train, test)
    [0 1 2] [3 4]
    [0 1 2 3] [4 5]
    """

    __metadata_request__split: ClassVar[dict[str, bool]] = {"groups": True}

    def __init__(
        self,
        min_train_size: Any = 20,
        *,
        horizon: int = 1,
        block_size: int | None = 1,
        step: int = 1,
        gap: int = 0,
        max_train_size: int | None = None,
    ) -> None:
        self.min_train_size = min_train_size
        self.horizon = horizon
        self.block_size = block_size
        self.step = step
        self.gap = gap
        self.max_train_size = max_train_size
        self._check_parameters()

    def origins(self, n_steps: int, times: pd.Index | None = None) -> np.ndarray:
        """The origins of a series with ``n_steps`` time steps, whose labels are ``times``."""
        self._check_parameters()
        first = self.min_train_size
        if not _is_count(first):
            first = first_origin(first, times, self.gap)
        needed = first + self.gap + self.horizon
        if n_steps < needed:
            raise ValueError(
                f"The series is too short: it has {n_steps} time steps, but min_train_size="
                f"{self.min_train_size}, gap={self.gap} and horizon={self.horizon} need at least "
                f"{needed}. Lower them, or give more data."
            )
        return np.arange(first, n_steps - self.horizon - self.gap + 1, self.step)

    def split(
        self, X: Any, y: Any = None, groups: Any = None
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield the training and test row numbers of each split.

        Parameters
        ----------
        X : array-like of shape (n_rows, n_features)
        y : array-like of shape (n_rows,), optional
        groups : array-like of shape (n_rows,), optional
            Each row's time label. With these the rows may be in any order, and the row
            numbers are yielded oldest first.
        """
        _refuse_resampling_caller()
        bounds, times, doubts, order = _read_steps(X, y, groups)
        blocks = self._blocks(times)
        for doubt in doubts:
            warnings.warn(doubt, LFOWarning, stacklevel=2)
        if groups is not None and (X is not None or y is not None) and len(times) < bounds[-1]:
            self._warn_if_scorer_misses_steps(X, y, bounds)
        for origins in blocks:
            first = 0 if self.max_train_size is None else max(0, origins[0] - self.max_train_size)
            starts = origins + self.gap
            stops = np.minimum(starts + self.horizon, np.append(starts[1:], len(bounds)))
            test = [np.arange(a, b) for a, b in zip(bounds[starts], bounds[stops], strict=True)]
            yield order[bounds[first] : bounds[origins[0]]].copy(), order[np.concatenate(test)]

    def get_n_splits(self, X: Any = None, y: Any = None, groups: Any = None) -> int:
        """The number of splits that :meth:`split` yields for the same arguments."""
        return len(self._blocks(_read_steps(X, y, groups)[1]))

    def make_scorer(
        self,
        *,
        k_threshold: float = 0.7,
        metric: Any = "elpd",
        interval: float = 0.9,
        moment_match: bool = False,
        seasonal_period: int = 1,
    ) -> PSISLFOScorer:
        """The :class:`PSISLFOScorer` that matches this splitter.

        Raises
        ------
        ValueError
            If a split would hide from the scorer rows that its later origins train on.
        """
        self._check_parameters()
        if self.block_size != 1 and (self.gap > 0 or self.step > self.horizon):
            cause = f"gap={self.gap}" if self.gap else f"step={self.step} beyond the horizon"
            raise ValueError(
                f"With {cause} and block_size={self.block_size}, later origins of a split train on "
                "rows that no scorer is shown. Use block_size=1, or cross_validate_lfo."
            )
        return MatchedScorer(
            horizon=self.horizon,
            k_threshold=k_threshold,
            metric=metric,
            interval=interval,
            moment_match=moment_match,
            seasonal_period=seasonal_period,
            first_size=self.min_train_size if _is_count(self.min_train_size) else None,
            block_size=self.block_size,
            step=self.step,
            gap=self.gap,
            max_train_size=self.max_train_size,
        )

    def _warn_if_scorer_misses_steps(self, X: Any, y: Any, bounds: np.ndarray) -> None:
        # One step ahead from all earlier rows, a step's rows add up to the same ELPD one by one.
        slides = self.max_train_size is not None
        routed = sklearn.get_config()["enable_metadata_routing"]
        if routed or self.block_size == 1 or not (self.horizon > 1 or slides):
            return
        indexed = time_labels(y if X is None else X, y, None)
        if indexed is not None and np.array_equal(
            np.flatnonzero(~indexed[0].duplicated()), bounds[:-1]
        ):
            return
        routing = (
            "Call sklearn.set_config(enable_metadata_routing=True) and pass params={'groups': ...}"
        )
        warnings.warn(
            "Rows share time steps, but scikit-learn passes groups to a scorer only under metadata "
            f"routing. {'Put the times in the index of X' if slides else routing}, or use "
            "cross_validate_lfo.",
            LFOWarning,
            stacklevel=3,
        )

    def _blocks(self, times: pd.Index) -> list[np.ndarray]:
        origins = self.origins(len(times), times)
        size = self.block_size or len(origins)
        return [origins[start : start + size] for start in range(0, len(origins), size)]

    def _check_parameters(self) -> None:
        if _is_count(self.min_train_size):
            check_integer(self.min_train_size, "min_train_size", 0)
        else:
            read_cutoff(self.min_train_size)
        for name, minimum in [("horizon", 1), ("step", 1), ("gap", 0)]:
            check_integer(getattr(self, name), name, minimum)
        for name in ("block_size", "max_train_size"):
            if getattr(self, name) is not None:
                check_integer(getattr(self, name), name, 1)


def _is_count(size: Any) -> bool:
    return isinstance(size, Real) and not isinstance(size, np.timedelta64)


def _read_steps(X: Any, y: Any, groups: Any) -> tuple[np.ndarray, pd.Index, list[str], np.ndarray]:
    """Each step's first row and label, any doubts, and the rows' positions by time."""
    rows = next((table for table in (X, y, groups) if table is not None), None)
    if rows is None:
        raise ValueError("The splits depend on the length of the series: pass X.")
    if y is not None:
        require_same_length(rows, y)
    doubts = misalignment(X=X, y=y, groups=groups)
    labels = time_labels(rows, y, named_labels(groups, "groups", X, y))
    if (order := time_order(rows, labels)) is not None and labels:
        labels = labels[0][order], labels[1]
    bounds, times = time_steps(rows, labels)
    times, _, disordered = indexed_steps(times, rows, telling_levels(X, y))
    return bounds, times, doubts + disordered, np.arange(bounds[-1]) if order is None else order


def _refuse_resampling_caller() -> None:
    """Successive halving shuffles each split after it is made, which rows with no clock hide."""
    caller = sys._getframe(2).f_locals.get("self")
    if type(caller).__name__ == "_SubsampleMetaSplitter":
        raise ValueError(
            "A halving search with resource='n_samples' draws each split's rows at random and "
            "shuffles them, which destroys their time order. Use LFOSearchCV or GridSearchCV."
        )


def as_splitter(cv: Any) -> LeaveFutureOut:
    if cv is None:
        return LeaveFutureOut()
    if not isinstance(cv, LeaveFutureOut):
        raise TypeError(f"cv must be a LeaveFutureOut, such as LeaveFutureOut(20); got {cv!r}.")
    return cv
