"""PSIS-LFO, as in Appendix A of Bürkner, Gabry and Vehtari (2020).

Appendix B, the backward mode, is the same with the origins in reverse.
"""

from collections.abc import Callable, Iterator

import numpy as np

from sklfo._estimator.posterior import Posterior
from sklfo._sweep.fits.refits import Refits
from sklfo._sweep.outcome import Scored
from sklfo._sweep.route import Route
from sklfo._sweep.scores import Scores
from sklfo._sweep.weights.batch import Batch
from sklfo._sweep.weights.ratios import Ratios

#: Scores as many of the origins as one fit can serve, from the first on.
ScoreFromFit = Callable[[Posterior, np.ndarray, Route, Refits], Iterator[Scored]]


def psis_lfo(
    posterior: Posterior, origins: np.ndarray, route: Route, refits: Refits, score: ScoreFromFit
) -> Iterator[Scored]:
    """Score origins until the fit's weights give out, and fit again there."""
    while posterior.has_values_ahead or posterior.origin > origins.min():
        for scored in score(posterior, refits.served_by(posterior, origins, route), route, refits):
            origins = origins[scored.n_origins :]
            yield scored
        if not len(origins):
            return
        posterior = refits.at(int(origins[0]), posterior)  # the paper's i* is this fit's origin
    # y is missing from here on, so there is nothing to score.
    yield Scored((Scores.unflagged(origins, *np.full((4, len(origins)), np.nan)),))


def walk(origins: np.ndarray, ratios: Ratios) -> Iterator[Batch]:
    """Weights for the origins, a few at a time, until Pareto k is above the threshold."""
    while len(origins):
        batch = ratios.smoothed(origins)  # PSIS of the steps since the fit
        yield batch
        origins = origins[len(batch) :]
        if not ratios.advance(batch):
            return
