"""The leave-future-out splitter."""

import math
import warnings
from collections.abc import Iterator
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import sklearn
from sklearn.model_selection import BaseCrossValidator

from sklfo._checks import check_integer
from sklfo._exceptions import LFOWarning
from sklfo._input.order.row_labels import time_labels
from sklfo._input.reading import read_steps
from sklfo._input.sizes.blocks import Blocks, Sizes, lay_out
from sklfo._input.sizes.durations import is_count, read_origins, read_size
from sklfo._selection.callers import check_caller_of_split
from sklfo._selection.scorer import MatchedScorer, PSISLFOScorer

_DEFAULT_SIZE = 20


class LeaveFutureOut(BaseCrossValidator):
    """Train on the past, test on the future, step forward.

    An *origin* is the number of time steps known when a forecast is made. Origin ``i`` trains on
    steps ``[0, i)`` and predicts ``[i + gap, i + gap + horizon)``. Rows that share a time label are
    one step. Labels are ``groups``, else a datetime or period index, else row order.

    A size is a number of steps or, if the steps are dated, a duration: text such as ``"90 days"``
    or ``"2 years"``, a timedelta or a pandas offset. A duration is a span of the local calendar,
    and holds whatever steps fall in it.

    Parameters
    ----------
    min_train_size : int, duration or date, default=20
        The first origin. With 0 the first step is predicted from the prior, and the ELPD at
        horizon 1 is the log marginal likelihood. A date (text, a ``Timestamp`` or a ``Period``)
        makes the first step on or after it the first to be predicted, in every series.
    horizon : int or duration, default=1
        How much is predicted at each origin.
    block_size : int or None, default=1
        Origins in each split; None puts them all in one. A split trains up to its first origin
        and tests on every row that its origins predict. :class:`PSISLFOScorer` saves fits only
        within a split. :func:`cross_validate_lfo` ignores this.
    step : int or duration, default=1
        Distance between origins. A cutoff is used only if every later one has more rows before
        its gap, so of several that have no row between them, the last is used.
    gap : int or duration, default=0
        How much is left unseen between the training steps and the predicted ones.
    max_train_size : int, duration or None, default=None
        Train on at most this much of the latest steps.
    origins : list of dates or of int, optional
        In place of ``min_train_size`` and ``step``: the first step that each origin predicts, by
        its date or its position. The list is kept as the attribute ``cutoffs``.

    Examples
    --------
    >>> from sklfo import LeaveFutureOut
    >>> for train, test in LeaveFutureOut(3, horizon=2).split([[0]] * 6):
    ...     print(train, test)
    [0 1 2] [3 4]
    [0 1 2 3] [4 5]
    >>> import pandas as pd
    >>> days = pd.DataFrame(index=pd.date_range("2024-01-01", "2024-04-15"))
    >>> cv = LeaveFutureOut(origins=["2024-02-01", "2024-03-01"], horizon="1 month")
    >>> [len(test) for _, test in cv.split(days)]
    [29, 31]
    """

    __metadata_request__split: ClassVar[dict[str, bool]] = {"groups": True}
    cutoffs: Any = None  # splitters that were pickled before it existed lack it

    def __init__(
        self,
        min_train_size: Any = _DEFAULT_SIZE,
        *,
        horizon: Any = 1,
        block_size: int | None = 1,
        step: Any = 1,
        gap: Any = 0,
        max_train_size: Any = None,
        origins: Any = None,
    ) -> None:
        self.min_train_size = min_train_size
        self.horizon = horizon
        self.block_size = block_size
        self.step = step
        self.gap = gap
        self.max_train_size = max_train_size
        self.cutoffs = list(origins) if isinstance(origins, Iterator) else origins
        self._sizes()

    def __repr__(self) -> str:
        shown = self._sizes_as_given()._asdict() | {"block_size": self.block_size}
        for name in ["origins"] if self.cutoffs is None else ["min_train_size", "step"]:
            del shown[name]
        return f"{type(self).__name__}({', '.join(f'{n}={shown[n]!r}' for n in sorted(shown))})"

    def origins(self, n_steps: int, times: pd.Index | None = None) -> np.ndarray:
        """The origins of a series with ``n_steps`` time steps, whose labels are ``times``."""
        return lay_out(self._sizes(), n_steps, times, self._sizes_as_given()).origins

    def split(
        self, X: Any, y: Any = None, groups: Any = None
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield the training and test row numbers of each split.

        Parameters
        ----------
        X : array-like of shape (n_rows, n_features)
        y : array-like of shape (n_rows,), optional
        groups : array-like of shape (n_rows,), optional
            Each row's time label. If the labels state an order, as dates, numbers, ordered
            categories and text such as FY1985 do, the rows may be in any order, and the row
            numbers are yielded oldest first.
        """
        check_caller_of_split()
        steps = read_steps(X, y, groups)
        bounds, times = steps.bounds, steps.labels
        order = np.arange(bounds[-1]) if steps.order is None else steps.order
        blocks = self._blocks(times, steps.why_undated)
        for doubt in steps.doubts:
            warnings.warn(doubt, LFOWarning, stacklevel=2)
        if groups is not None and (X is not None or y is not None) and len(times) < bounds[-1]:
            self._warn_if_scorer_misses_steps(X, y, bounds)
        size = self.block_size or len(blocks.origins)
        for at in range(0, len(blocks.origins), size):
            firsts = blocks.firsts[at : at + size]
            # Cutting each block off where the next begins lists every test row once.
            stops = np.minimum(blocks.stops[at : at + size], np.append(firsts[1:], len(bounds)))
            test = [order[a:b] for a, b in zip(bounds[firsts], bounds[stops], strict=True)]
            train = order[bounds[blocks.starts[at]] : bounds[blocks.origins[at]]]
            yield train.copy(), np.concatenate(test)

    def get_n_splits(self, X: Any = None, y: Any = None, groups: Any = None) -> int:
        """The number of splits that :meth:`split` yields for the same arguments."""
        steps = read_steps(X, y, groups)
        n_origins = len(self._blocks(steps.labels, steps.why_undated).origins)
        return math.ceil(n_origins / (self.block_size or n_origins))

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
        sizes = self._sizes()
        if self.block_size != 1 and (sizes.origins or sizes.has_spans or not is_count(sizes.step)):
            raise ValueError(
                f"With durations or a list of origins and block_size={self.block_size}, a scorer "
                "cannot tell which test rows each origin predicts. Use block_size=1, or "
                "cross_validate_lfo."
            )
        if self.block_size != 1 and (sizes.gap > 0 or self.step > self.horizon):
            cause = f"gap={self.gap}" if self.gap else f"step={self.step} beyond the horizon"
            raise ValueError(
                f"With {cause} and block_size={self.block_size}, later origins of a split train on "
                "rows that no scorer is shown. Use block_size=1, or cross_validate_lfo."
            )
        return MatchedScorer(
            horizon=self.horizon if is_count(self.horizon) else 1,
            k_threshold=k_threshold,
            metric=metric,
            interval=interval,
            moment_match=moment_match,
            seasonal_period=seasonal_period,
            first_size=self.min_train_size if is_count(self.min_train_size) else None,
            block_size=self.block_size,
            step=self.step,
            gap=sizes.gap and self.gap,
            max_train_size=self.max_train_size,
        )

    def _warn_if_scorer_misses_steps(self, X: Any, y: Any, bounds: np.ndarray) -> None:
        """Warn if a scorer without ``groups`` would go wrong by taking rows for steps."""
        # One step ahead from all earlier rows, a step's rows add up to the same ELPD one by one.
        slides = self.max_train_size is not None
        routed = sklearn.get_config()["enable_metadata_routing"]
        if routed or self.block_size == 1 or not (self.horizon != 1 or slides):
            return
        indexed = time_labels(y if X is None else X, y, None)
        if indexed is not None and np.array_equal(
            np.flatnonzero(~indexed.values.duplicated()), bounds[:-1]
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

    def _blocks(self, times: pd.Index, why_undated: str | None) -> Blocks:
        """The training and predicted steps of each origin, in a series with these step labels.

        ``why_undated`` is for the message if dates are needed and the steps have none.
        """
        sizes = self._sizes()
        # A subclass may choose its own origins. Sizes lists them by their first predicted steps.
        if type(self).origins is not LeaveFutureOut.origins and is_count(sizes.gap):
            sizes = sizes._replace(origins=list(self.origins(len(times), times) + sizes.gap))
        return lay_out(sizes, len(times), times, self._sizes_as_given(), why_undated)

    def _sizes_as_given(self) -> Sizes:
        """The arguments as the user wrote them, for messages and the repr."""
        sizes = self.min_train_size, self.horizon, self.step, self.gap, self.max_train_size
        return Sizes(*sizes, self.cutoffs)

    def _sizes(self) -> Sizes:
        """The arguments, checked and parsed into counts, durations and dates."""
        if self.block_size is not None:
            check_integer(self.block_size, "block_size", 1)
        window = self.max_train_size
        sizes = Sizes(
            read_size(self.min_train_size, "min_train_size", 0, dates=True),
            read_size(self.horizon, "horizon", 1),
            read_size(self.step, "step", 1),
            read_size(self.gap, "gap", 0),
            None if window is None else read_size(window, "max_train_size", 1),
            None if self.cutoffs is None else read_origins(self.cutoffs),
        )
        if sizes.origins and (sizes.min_train_size, sizes.step) != (_DEFAULT_SIZE, 1):
            raise ValueError(
                "origins lists every cutoff, so min_train_size and step would have no effect. "
                "Leave them out."
            )
        return sizes


def as_splitter(cv: Any) -> LeaveFutureOut:
    """The argument ``cv``, checked, or the default splitter for None."""
    if cv is None:
        return LeaveFutureOut()
    if not isinstance(cv, LeaveFutureOut):
        raise TypeError(f"cv must be a LeaveFutureOut, such as LeaveFutureOut(20); got {cv!r}.")
    return cv
