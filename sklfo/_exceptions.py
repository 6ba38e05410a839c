"""Errors and warnings that users may want to catch."""

from typing import Any


class LFOWarning(UserWarning):
    """A leave-future-out result needs a second look."""


class FitError(RuntimeError, ValueError):
    """The estimator raised while it was fitted at some origin.

    Attributes
    ----------
    origin : int
        Where the fit failed.
    partial_result : LFOResult or None
        The origins that were scored, or None if there are none.
    """

    origin: int | None = None
    partial_result: Any = None


class LikelihoodError(ValueError):
    """The estimator returned a log likelihood of NaN or +inf."""


class NeedsLaterRows(ValueError):
    """A fitted model was given new rows, but can predict only rows that it saw before the fit."""


class MissingValuesRefused(ValueError):
    """Having seen the series, an adapter wants it without the rows whose y is missing."""
