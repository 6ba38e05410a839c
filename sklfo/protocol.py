"""What sklfo asks of an estimator, as types.

:class:`BayesianEstimator` has the three methods that are enough. Each ``Supports`` class is a
capability that unlocks more, and :class:`Declarations` lists facts that an estimator may state.
Nothing needs to inherit from them. Annotate with them, and mypy checks your estimator::

    model: BayesianEstimator[np.ndarray] = MyModel()

``Draws`` is whatever ``sample_posterior`` returns. sklfo only hands it back.

This is the whole contract: sklfo reads nothing else of an estimator, apart from scikit-learn's
``get_params`` and ``set_params``. A method counts only if it can be called as it is written here,
so one of your own that merely has the same name is left alone, with a note in the result. Names
of the form ``__sklfo_name__`` cannot clash with yours, and are looked up on the class.
"""

from collections.abc import Collection, Mapping, Sequence
from typing import Any, ClassVar, Protocol, Self, TypeVar, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

__all__ = [
    "BayesianEstimator",
    "Declarations",
    "KeepsTrainingRows",
    "SupportsCacheKey",
    "SupportsCalendar",
    "SupportsDrawConversion",
    "SupportsFeatureChecks",
    "SupportsFitState",
    "SupportsGivenPosterior",
    "SupportsHeldConstants",
    "SupportsMoves",
    "SupportsNamedParameters",
    "SupportsPanels",
    "SupportsParameterLabels",
    "SupportsPredictiveDraws",
    "SupportsPriorDrift",
    "SupportsRewind",
    "SupportsRowLabels",
    "SupportsSampledStates",
    "SupportsSimulatedLags",
    "SupportsTrainingLikelihood",
    "SupportsWarmStart",
    "SupportsWholeSeries",
    "SupportsYearClock",
]

Draws = TypeVar("Draws")


@runtime_checkable
class BayesianEstimator(Protocol[Draws]):
    """The three methods that are enough for leave-future-out scores."""

    def fit(self, X: Any, y: Any, /) -> object:
        """As in scikit-learn. A ``random_state`` parameter gets a new seed at each origin."""

    def sample_posterior(self) -> Draws:
        """The posterior draws, in any form."""

    def log_likelihood(self, X: Any, y: Any, draws: Draws, /) -> ArrayLike:
        """Shape ``(n_draws, n_rows)``, for rows that follow the training rows.

        Column j is the log density of row j given the training rows, the given rows before it
        and the draw. With a keyword ``start``, return the columns from ``start`` on, which
        keeps memory from growing with the series. A third axis, for targets, is summed.
        """


@runtime_checkable
class SupportsTrainingLikelihood(BayesianEstimator[Draws], Protocol[Draws]):
    """Unlocks backward and combined PSIS, leave-one-out and sliding windows."""

    def train_log_likelihood(self, draws: Draws, /) -> ArrayLike:
        """Shape ``(n_draws, n_train)``. Keywords ``start`` and ``stop`` may select the rows."""


@runtime_checkable
class SupportsPredictiveDraws(BayesianEstimator[Draws], Protocol[Draws]):
    """Unlocks forecasts and their metrics, such as the CRPS."""

    def sample_predictive(self, X: Any, y: Any, draws: Draws, /, *, random_state: int) -> ArrayLike:
        """Shape ``(n_draws, len(X) - len(y))``: one simulated path for each draw.

        X follows the training rows, and y holds the values that are known of its first rows.
        """


@runtime_checkable
class SupportsRewind(BayesianEstimator[Draws], Protocol[Draws]):
    """Unlocks forecast metrics and gaps under backward and combined PSIS."""

    def rewind(self, n_rows: int, /) -> BayesianEstimator[Draws]:
        """A copy that reads draws in the same way, but whose history is the first ``n_rows``."""


@runtime_checkable
class SupportsMoves(SupportsTrainingLikelihood[Draws], Protocol[Draws]):
    """Lets sklfo shift and stretch draws, for moment matching and the scores of far outliers."""

    def unconstrain_draws(self, draws: Draws, /) -> ArrayLike:
        """The draws as an unconstrained array of shape ``(n_draws, n_params)``."""

    def constrain_draws(self, points: np.ndarray, /) -> Draws:
        """The inverse of :meth:`unconstrain_draws`."""

    def log_prior(self, points: np.ndarray, /) -> ArrayLike:
        """Log prior density of unconstrained points, with the Jacobian, up to a constant."""


@runtime_checkable
class SupportsNamedParameters(BayesianEstimator[Draws], Protocol[Draws]):
    """Unlocks ``track_parameters``."""

    def named_parameters(self, draws: Draws, /) -> Mapping[str, ArrayLike]:
        """Each parameter's draws, on the first axis, in units that are the same at every fit."""


@runtime_checkable
class KeepsTrainingRows(Protocol):
    """Lets a scorer refit, since scikit-learn hands it only a fitted estimator and test rows."""

    X_train_: Any
    y_train_: Any


class Declarations:
    """Facts that an estimator may declare, with the values that hold if it does not.

    Inherit from it to have mypy check the attributes that you set. Those that end in an
    underscore are read after ``fit``.
    """

    #: How many chains lie end to end in the draws. Without this or ``r_eff_``, draws count as
    #: independent.
    n_chains_: int | None = None
    #: The draws' effective sample size over their number, if it is known.
    r_eff_: float | None = None
    #: Whether a row's density depends on earlier rows. If None, this is tried out.
    serially_dependent: bool | None = None
    #: Whether it takes NaN in y, and integrates those values out.
    accepts_missing: bool = False
    #: Whether it reads skipped steps from the times in X.
    detects_gaps_: bool = False
    #: Why its draws can only be carried forward, unmoved, as when they hold latent states.
    forward_only_reason: str | None = None

    # Few estimators need the rest, which serve the adapters and the built-in models.

    #: Whether X may hold only numbers and times. Text that names the series of a pooled panel is
    #: then taken out of it.
    takes_only_numbers: bool = False
    #: Whether it reads no regressors from X, so that a forecast needs none for its future rows.
    ignores_regressors: bool = False
    #: Whether it holds a copy of y for all its rows. The rows of a forecast are then shown to it as
    #: missing, whereas other estimators are shown stand-ins, on which no forecast depends.
    holds_own_y: bool = False
    #: Whether that copy lacks some of the later rows that ``for_series`` showed it.
    lacks_future_rows: bool = False
    #: Whether rows of a gap can be hidden from it by NaN in y, even if it takes no missing values.
    hides_rows: bool = False
    #: Why PSIS cannot be right for it. The text is raised as an error.
    reweighting_obstacle: str | None = None
    #: Which of ``"X"`` and ``"y"`` change the model if they are rescaled. PSIS then refuses a
    #: scaler on them that is fitted anew at each origin.
    depends_on_units: Collection[str] = ()
    #: Why ``sample_predictive`` cannot be used. This and the next three are raised as errors.
    predictive_obstacle: str | None = None
    #: Why ``sample_predictive`` cannot go past lead 1.
    lag_obstacle: str | None = None
    #: Why steps cannot be hidden from it, as by a gap.
    gap_obstacle: str | None = None
    #: Why it cannot be fitted on a sliding window.
    window_obstacle: str | None = None
    #: Whether rows bring other data, which inform the posterior but are not scored. Both
    #: likelihood methods must then add those terms when given ``side_terms=True``.
    has_side_terms: bool = False
    #: Sentences about the model for the result's ``notes``, as a list or a tuple.
    notes_: Sequence[str] = ()
    #: Whether a fit costs far more than the likelihood of all draws, so that moves always pay.
    slow_fit: bool = False
    #: Whether any call of a likelihood method or of ``log_prior`` evaluates all rows, and keeps the
    #: values for further calls with the same draws. On a large panel it is then given few draws at
    #: a time. It needs ``train_log_likelihood``, and draws that are an array with a row for each.
    evaluates_all_rows: bool = False
    #: A choice that the fit made from the data. A run warns if it differs between fits.
    model_form_: str | None = None
    #: What ``starting_from`` needs of this fit. It must pickle, and None means a cold start. It is
    #: read only if the estimator has that method.
    warm_start_: Any = None
    #: How many draws a fit will have, so that a run that is too large for memory is refused before
    #: the first fit. The name is so common that only a subclass of this class declares it.
    n_draws: Any = None


# The rest serves the adapters and the built-in models, and any estimator may use it.


@runtime_checkable
class SupportsSimulatedLags(BayesianEstimator[Draws], Protocol[Draws]):
    """Unlocks ``"elpd_simulated"``."""

    def simulated_log_likelihood(
        self, X: Any, y: Any, draws: Draws, /, *, start: int, random_state: int
    ) -> ArrayLike:
        """The columns from ``start`` on, with the lags in those rows simulated."""


@runtime_checkable
class SupportsSampledStates(BayesianEstimator[Draws], Protocol[Draws]):
    """Unlocks the other methods for a model whose latent states give it a forward_only_reason."""

    def __sklfo_sampling_future_states__(self) -> Self:
        """An unfitted copy whose draws hold the states of all rows, and which has no such reason.

        The states beyond its training rows then follow their prior, like any other parameter.
        """


@runtime_checkable
class SupportsWarmStart(BayesianEstimator[Draws], Protocol[Draws]):
    """Makes refits quicker. ``fit`` must set ``warm_start_``."""

    def starting_from(self, start: Any, /, *, brief: bool) -> Self:
        """A copy whose ``fit`` may begin where a fit with this ``warm_start_`` left off.

        If ``brief``, 1,000 draws are enough, or ten for each parameter if that is more.
        """


@runtime_checkable
class SupportsGivenPosterior(BayesianEstimator[Draws], Protocol[Draws]):
    """Unlocks ``posterior=``."""

    def with_posterior(self, posterior: Any, /) -> Self:
        """A copy whose ``fit`` on all rows takes these draws. It refuses those of another model."""


@runtime_checkable
class SupportsDrawConversion(SupportsMoves[Draws], Protocol[Draws]):
    """For draws whose units depend on the training rows. It makes the combined total sharper."""

    def convert_draws(self, draws: Draws, other: Self, /) -> Draws:
        """Draws of another fit in this one's units. The map must be affine in the points."""


@runtime_checkable
class SupportsPriorDrift(BayesianEstimator[Draws], Protocol[Draws]):
    """For priors that are taken from the training rows. A sweep refits before they drift far."""

    def prior_effect(self, X: Any, y: Any, /, *, n_train: int, prior_rows: slice) -> float:
        """Roughly, what this fit's priors add to the joint log score of rows from ``n_train`` on.

        The comparison is with the priors that a fit on ``prior_rows`` of X and y would take.
        """


@runtime_checkable
class SupportsWholeSeries(BayesianEstimator[Draws], Protocol[Draws]):
    """For an estimator that is built or compiled once, on all rows."""

    def for_series(self, X: Any, y: Any, /, *, training: slice, has_features: bool) -> Self:
        """A copy that will be fitted on the ``training`` rows of this series.

        It is called before any fit, so it is the place to refuse a model, and again for each
        fit. No value of ``y`` may affect the density of an earlier row. ``has_features`` is False
        if the user passed ``X=None``.
        """


@runtime_checkable
class SupportsHeldConstants(SupportsWholeSeries[Draws], Protocol[Draws]):
    """For a model that takes constants from its training rows, such as a mean to centre by."""

    def __sklfo_with_constants_from__(self, n_for_X: int, n_for_y: int, /) -> Self:
        """A copy whose clones all take those constants from the same first rows of the series.

        The numbers of rows are for the constants that read only X, and for those that read y. A run
        calls it if draws will be reweighted, which needs one model at all origins.
        """


@runtime_checkable
class SupportsFeatureChecks(BayesianEstimator[Draws], Protocol[Draws]):
    """For refusing a table before the first fit."""

    def check_features(self, X: Any, y: Any, /, *, times: Any) -> None:
        """Raise or warn of what is wrong in X, which is all rows as the estimator will get them.

        ``times`` holds the time labels of the last ``len(times)`` rows of the user's table, or is
        None.
        """


@runtime_checkable
class SupportsYearClock(BayesianEstimator[Draws], Protocol[Draws]):
    """For parameters that are given in calendar years."""

    def wants_years(self, years: np.ndarray, /) -> bool:
        """Whether ``X=None`` should stand for the years in the index of y, not row numbers."""


@runtime_checkable
class SupportsPanels(Protocol):
    """For a whole-series estimator that must know which rows share a time step."""

    #: Set it to True. Without it, keywords called ``steps`` and ``order`` are left alone.
    __sklfo_panels__: ClassVar[bool]

    def for_series(
        self,
        X: Any,
        y: Any,
        /,
        *,
        training: slice,
        has_features: bool,
        steps: np.ndarray | None = None,
        order: np.ndarray | None = None,
    ) -> Self:
        """As in :class:`SupportsWholeSeries`, with two more keywords for a panel.

        ``steps`` is the number of each row's time step. If the table had to be sorted by time,
        ``order`` is each row's position in the table as the user gave it. If the method also has
        the keyword ``row_shape``, it is told the shape of one row of a y that was flattened.
        """


@runtime_checkable
class SupportsRowLabels(BayesianEstimator[Draws], Protocol[Draws]):
    """For an estimator that must know each row's time and series, even if X holds neither."""

    def __sklfo_with_row_labels__(self, time: str, series: str, /) -> Self:
        """A copy that will be given X as a data frame whose index has levels of these names.

        The times are dates, durations or numbers. The level of series is there only in a pooled
        panel, and neither is there if the rows have no labels at all.
        """


@runtime_checkable
class SupportsParameterLabels(SupportsNamedParameters[Draws], Protocol[Draws]):
    """Names tracked parameters as ``mu[east]``, in place of ``mu[0]``."""

    def __sklfo_parameter_labels__(self) -> Mapping[str, Sequence[Sequence[Any] | None]]:
        """For a parameter's name, the labels along each of its axes; None where it has none."""


@runtime_checkable
class SupportsCalendar(BayesianEstimator[Draws], Protocol[Draws]):
    """For an estimator that infers a calendar from dates, of which one fit may see too few."""

    def __sklfo_with_calendar__(self, X: Any, n_train: int, /) -> Self:
        """A copy whose clones all read dates by the calendar of X, which is every row of the run.

        The first fit has ``n_train`` rows. A warning from here makes the result unreliable.
        """


@runtime_checkable
class SupportsCacheKey(Protocol):
    """For an estimator that holds things from which ``memory=`` can make no key, or needs none."""

    def __sklfo_cache_key__(self) -> object:
        """Plain values that, with the class, the rows and the seed, determine the draws."""


@runtime_checkable
class SupportsFitState(BayesianEstimator[Draws], Protocol[Draws]):
    """For an estimator that holds a user's model, so that ``memory=`` stores only its fit.

    The stored draws are then checked against the model as it is today, and not against a stored
    copy, which would always agree with them.
    """

    def __sklfo_fit_state__(self) -> object:
        """All that ``fit`` found. It must pickle."""

    def __sklfo_with_fit_state__(self, state: Any, /) -> Self:
        """A copy of this unfitted estimator that is fitted as the one that gave ``state`` was."""

    def __sklfo_log_prior__(self, draws: Draws, /) -> ArrayLike:
        """The log prior density of each draw, even where the draws cannot be moved."""
