"""PSIS-LFO, as in Appendix A of Bürkner, Gabry and Vehtari (2020).

Appendix B, the backward mode, is the same with the origins in reverse.
"""

import numpy as np

from sklfo._sweep.fits.refits import Refits
from sklfo._sweep.scoring.by_moves import ByMoves
from sklfo._sweep.scoring.by_weights import ByWeights
from sklfo._sweep.weights.ratios import Ratios


def psis_lfo(origins: np.ndarray, refits: Refits) -> None:
    """Fit, score origins until the fit's weights give out, and fit again there."""
    plan, posterior = refits.plan, None
    while len(origins):
        posterior = refits.fit_for(origins, posterior)  # the paper's i* is this fit's origin
        if posterior is None:  # y is missing from here on
            return
        maker = refits.maker_for(posterior)
        ratios = Ratios(posterior, plan, maker=maker if plan.moment_match else None)
        scoring = (ByMoves if plan.asked else ByWeights)(refits.found, maker)
        served, beyond = refits.split_by_priors(posterior, origins)
        origins = np.append(walk(served, ratios, scoring), beyond)
        refits.cause = ratios.final_k


def walk(origins: np.ndarray, ratios: Ratios, scoring: ByWeights) -> np.ndarray:
    """Score origins from one set of draws while Pareto k allows. Return those that are left."""
    while len(origins):
        batch = ratios.smoothed(origins)  # PSIS of the steps since the fit, at the next few origins
        n_sound = batch.count_sound()  # up to the first k above the threshold
        scoring.add(batch, n_sound)  # the log of each block's weighted mean density
        origins = origins[n_sound:]
        if not ratios.advance(batch, n_sound):
            break
    scoring.close()
    return origins
