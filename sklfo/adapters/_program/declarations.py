"""What a probabilistic program declares to a run, once its model has been lined up with y."""

from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from sklfo.adapters._base.view import SeriesView
from sklfo.adapters._program.aligned import AlignedModel

HIDDEN_LAGS = (
    "A built model may hold lags of y among its constants, so a forecast past lead 1 could see "
    "held-out values or placeholders. If it has no lags, say so with independent_rows=True. "
    "Otherwise pass a function of the data, or keep to lead 1 or to the ELPD without a gap."
)
_LAGS_AND_PATHS = (
    "Steps cannot be hidden from a model that has both lags of y and states without a filter. "
    "Leave out the gap and the metric 'elpd_marginal'."
)


class ProgramDeclarations:
    """The :class:`~sklfo.protocol.Declarations` of a program. Without a view, none is known yet."""

    independent_rows: bool
    _view: SeriesView | None
    _informed: bool
    #: Whether a row that the model masks keeps its distribution, as under a mask of NumPyro's. PyMC
    #: has no masks, so there it is the model's own arithmetic that skips a row. The Kalman filter
    #: of pymc-extras does that for a missing value, and then draws 0 for it.
    _draws_masked_rows: ClassVar[bool] = False

    @property
    def _aligned(self) -> AlignedModel:
        raise NotImplementedError

    def _is_built(self) -> bool:
        raise NotImplementedError

    @property
    def serially_dependent(self) -> bool | None:
        """Whether a row's density depends on earlier rows. A built model's may, for all we know."""
        if self._view is None:
            return None
        return self._has_lags(self._aligned) or self._aligned.counts_rows

    @property
    def accepts_missing(self) -> bool:
        """Whether it takes NaN in y.

        A model with lags does only if its series has missing values, and so it was checked on some.
        """
        if self._view is None or not self._informed:
            return True
        return self.hides_rows or bool(np.isnan(self._view.rows.y).any())

    @property
    def hides_rows(self) -> bool:
        """Whether it takes NaN in y for the rows of a gap."""
        return self._view is not None and (
            self._aligned.filtered or not self._has_lags(self._aligned)
        )

    @property
    def holds_own_y(self) -> bool:
        """Whether the model was built with its data, and so is never given X or y."""
        return self._is_built()

    @property
    def ignores_regressors(self) -> bool:
        """Whether the model holds its regressors already."""
        return self._is_built()

    @property
    def forward_only_reason(self) -> str | None:
        """Why its draws can only be carried forward, if so."""
        states = self._aligned.states if self._view else None
        return None if states is None else f"the model has latent states ({states.names})"

    @property
    def has_side_terms(self) -> bool:
        """Whether rows bring other data, which inform the posterior but are not scored."""
        return self._view is not None and bool(self._aligned.layout.side)

    @property
    def reweighting_obstacle(self) -> str | None:
        """Why only exact refits can score the model, if so."""
        return self._aligned.reweighting_obstacle if self._view else None

    @property
    def predictive_obstacle(self) -> str | None:
        """Why there are no predictive draws, if there are none."""
        if self._view is None:
            return None
        step, aligned = self._view.largest_step(), self._aligned
        # Rows of one time step that take each other's values need simulated lags even at lead 1.
        linked = len(step) > 1 and self._has_lags(aligned)
        return aligned.draw_obstacle or (
            lag_obstacle(aligned) if linked and not aligned.apart(step) else None
        )

    @property
    def lacks_future_rows(self) -> bool:
        """Whether a built model was made without some of the rows that follow the training rows."""
        if (view := self._view) is None:
            return False
        future = view.n_known, len(view.rows)
        return not self._aligned.has_rows(*future, counting_masked=self._draws_masked_rows)

    @property
    def lag_obstacle(self) -> str | None:
        """Why predictive draws cannot go past lead 1, if they cannot."""
        return lag_obstacle(self._aligned) if self._view and self._has_lags(self._aligned) else None

    @property
    def gap_obstacle(self) -> str | None:
        """Why steps cannot be hidden from the model, if they cannot."""
        if self._view is None or not self._has_lags(self._aligned):
            return None
        aligned = self._aligned
        if aligned.filtered:
            return lag_obstacle(aligned)
        if aligned.built:
            return HIDDEN_LAGS
        return _LAGS_AND_PATHS if aligned.states else None

    @property
    def notes_(self) -> Sequence[str]:
        """How the model was read."""
        if self._view is None:
            return ()
        states = self._aligned.states
        with self._aligned.lock:
            return [*self._aligned.notes, *([states.note()] if states else [])]

    def _has_lags(self, aligned: AlignedModel) -> bool:
        """Whether rows may depend on earlier values of y, unless the user vouches otherwise."""
        return aligned.dependent and not (aligned.built and self.independent_rows)


def lag_obstacle(aligned: AlignedModel) -> str | None:
    """Why simulated values cannot take the place of the model's lags; None if they can."""
    with aligned.lock:
        reason = aligned.program.lag_obstacle()
    if reason is None:
        return None
    return HIDDEN_LAGS if aligned.built else f"Forecasts past lead 1 need simulated lags. {reason}"
