"""A Stan program as an estimator."""

import copy
import math
import os
import warnings
from numbers import Real
from typing import Any, Self

import numpy as np

from sklfo._checks import check_integer
from sklfo._input.tables import count_rows
from sklfo.adapters._chains import Sampling, Start, converged_chains
from sklfo.adapters._seeds import seed_for_fit
from sklfo.adapters._stan.engine import compiled
from sklfo.adapters._stan.program import Data, Program, read_source
from sklfo.adapters._stan.reading import Reading, read
from sklfo.adapters._whole_series import Rows, WholeSeriesEstimator
from sklfo.protocol import Declarations

_MISSING = "y holds NaN, which Stan cannot take. Leave those rows out, as cross_validate_lfo does."
_NO_GAP = (
    "The Stan program has lags of y, so rows cannot be hidden from it. Leave out the gap and the "
    "metric 'elpd_marginal'."
)
_ONE_LEAD = (
    "{} is drawn given the observed lags of y, so it forecasts only one step ahead. For more, "
    "simulate the rows after the data in generated quantities, and name that variable with "
    "predictions=. The ELPD works at any horizon as it is."
)


class StanEstimator(WholeSeriesEstimator, Declarations):
    """Score a Stan program as it is written for loo. Needs the extra ``stan``, and no compiler.

    Each fit gives the program its training rows. Its draws are then passed through the program
    with all rows, for ``log_lik``. Without ``log_lik``, a row's score is what it adds to the log
    density, so the likelihood must keep its constants, as ``target +=`` does.

    Parameters
    ----------
    program : str or path
        The text, or the file.
    data : callable or dict, optional
        ``data(X, y)`` returns the data block for those rows. Otherwise the block is filled by
        name: y goes to ``y``, to its own name or to the only array; columns of X go to their
        names; all of X goes to ``X`` or ``x``; and sizes follow. A dict adds constants to that.
    predictions : str, optional
        The generated variable for forecast metrics. It has a draw for each row given the observed
        rows before it, or a path for a fixed number of rows after the data, or both end to end.
        By default it is one of the first kind with a name such as ``y_rep`` or ``y_pred``.
    n_draws : int, default=4000
        In all chains together.
    n_chains : int, default=4
    n_warmup : int, default=1000
        Adaptation steps in each chain. A refit starts from the last fit, and takes fewer.
    adapt_delta : float, default=0.8
        The target acceptance.
    max_treedepth : int, default=10
    random_state : int, RandomState or Generator, optional
    """

    _program: Program
    _reading: Reading
    _start: Start | None = None

    def __init__(
        self,
        program: str | os.PathLike[str],
        data: Data = None,
        *,
        predictions: str | None = None,
        n_draws: int = 4000,
        n_chains: int = 4,
        n_warmup: int = 1000,
        adapt_delta: float = 0.8,
        max_treedepth: int = 10,
        random_state: Any = None,
    ) -> None:
        self.program = program
        self.data = data
        self.predictions = predictions
        self.n_draws = n_draws
        self.n_chains = n_chains
        self.n_warmup = n_warmup
        self.adapt_delta = adapt_delta
        self.max_treedepth = max_treedepth
        self.random_state = random_state

    def starting_from(self, start: Start | None, *, brief: bool = False) -> Self:
        """A copy whose ``fit`` begins where a fit with this ``warm_start_`` left off."""
        warm = copy.copy(self)
        warm._start = start and start._replace(brief=brief)
        return warm

    def log_likelihood(self, X: Any, y: Any, draws: np.ndarray, *, start: int = 0) -> np.ndarray:
        """Shape ``(n_draws, n_rows - start)``, for rows that follow the training rows."""
        rows, first = self._continued(X, y, hiding=self.hides_rows)
        values = self._columns(_complete(rows), draws, first + start, first + len(y))
        values[:, np.isnan(np.asarray(y, float)).reshape(len(y), -1).any(axis=1)[start:]] = 0
        return values

    def sample_predictive(
        self, X: Any, y: Any, draws: np.ndarray, *, random_state: Any = None
    ) -> np.ndarray:
        """The program's draws for the rows of ``X`` beyond ``y``. The fit's seed governs them."""
        rows, first = self._continued(X, y)
        start, stop, name = first + len(y), first + count_rows(X), self._reading.forecast
        if name is None or (stop - start > 1 and self.lag_obstacle):
            raise ValueError(self.predictive_obstacle or self.lag_obstacle)
        n_ahead = self._reading.n_ahead
        reach = start if n_ahead else self._reach(rows, stop)

        def generate() -> np.ndarray:
            model = self._program.on(_complete(rows[:reach]))
            values = model.values(draws, model.variables[name], seed_for_fit(self._seed, reach))
            return values.reshape(len(draws), -1, *rows.y.shape[1:])

        if not n_ahead:
            paths = self._recent.get((rows.key, draws.tobytes(), reach, name), generate)
            return paths[:, np.arange(start, stop) - reach]
        if n_ahead < stop - start:
            raise ValueError(
                f"{name} forecasts {n_ahead} row(s), but {stop - start} are needed. Make it "
                "longer, or lower the horizon."
            )
        return generate()[:, np.arange(stop - start) - n_ahead]

    def named_parameters(self, draws: np.ndarray) -> dict[str, np.ndarray]:
        """The draws of each variable in the parameters block."""
        return self._program.on(self._training).parameters(draws)

    def log_prior(self, points: np.ndarray) -> np.ndarray:
        """What the model block holds besides the scored rows, with the Jacobian."""
        density = self._program.on(self._training).log_density(points)
        rows = self.train_log_likelihood(points).sum(axis=1)
        return np.where(np.isfinite(rows), density - np.nan_to_num(rows), -np.inf)

    def _inspect(self, series: Rows, training: slice, has_features: bool) -> None:
        check_integer(self.n_chains, "n_chains", 1)
        check_integer(self.n_draws, "n_draws", self.n_chains)
        check_integer(self.n_warmup, "n_warmup", 0)
        check_integer(self.max_treedepth, "max_treedepth", 1)
        if not (isinstance(self.adapt_delta, Real) and 0 < self.adapt_delta < 1):
            raise ValueError(f"adapt_delta must be between 0 and 1; got {self.adapt_delta!r}.")
        source = self._program.source if hasattr(self, "draws_") else read_source(self.program)
        compiled(source)
        self._program = program = Program(source, self.data, has_features)
        n_train = training.stop - training.start
        self._reading = reading = read(program, _complete(series), n_train, self.predictions)
        self.serially_dependent, self.hides_rows = reading.is_dependent, not reading.has_lags
        self.gap_obstacle = _NO_GAP if reading.has_lags else None
        self.predictive_obstacle = reading.forecast_obstacle
        one_lead = reading.has_lags and not reading.n_ahead
        self.lag_obstacle = _ONE_LEAD.format(reading.forecast) if one_lead else None
        self.notes_ = [
            "The Stan program is scored from log_lik."
            if reading.scoring.has_log_lik
            else "The Stan program is scored from its log density. A log_lik would be quicker.",
            *([f"Forecasts are read from {reading.forecast}."] if reading.forecast else []),
        ]

    def _sample(self, rows: Rows) -> np.ndarray:
        options = {"delta": self.adapt_delta, "max_depth": self.max_treedepth}
        length = math.ceil(self.n_draws / self.n_chains)
        self._seed = seed_for_fit(self.random_state, len(rows))
        chains, self.warm_start_ = converged_chains(
            self._program.on(rows).sample,
            Sampling(self.n_chains, length, self.n_warmup, options),
            self._start,
            self._seed,
        )
        if self._reading.doubt:
            warnings.warn(self._reading.doubt, stacklevel=3)
        return chains.points

    def _columns(self, rows: Rows, draws: np.ndarray, start: int, stop: int) -> np.ndarray:
        reach = self._reach(rows, stop)
        terms = self._recent.get(
            (rows.key, draws.tobytes(), reach),
            lambda: self._reading.scoring.terms(rows[:reach], draws.copy()),
        )
        return terms.columns(start, stop)

    @property
    def _training(self) -> Rows:
        return self._series[: len(self.y_train_)]


def _complete(rows: Rows) -> Rows:
    if np.isnan(rows.y).any():
        raise ValueError(_MISSING)
    return rows
