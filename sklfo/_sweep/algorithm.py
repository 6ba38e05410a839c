"""PSIS-LFO, as in Appendix A of Bürkner, Gabry and Vehtari (2020).

Appendix B, the backward mode, is the same with the origins in reverse.
"""

from collections.abc import Iterator

import numpy as np

from sklfo._estimator.posterior import Posterior
from sklfo._sweep.ratios import Ratios
from sklfo._sweep.refits import Refits
from sklfo._sweep.stretch import Tally


def psis_lfo(origins: np.ndarray, refits: Refits) -> Iterator[tuple[Posterior, Tally]]:
    """Fit, score origins until the fit's weights give out, and fit again there."""
    while len(origins):
        posterior = refits.fit_for(origins)  # the paper's i* is this fit's origin
        if posterior is None:  # y is missing from here on
            return
        ratios, tally = refits.start_from(posterior)
        served, beyond = refits.split_by_priors(posterior, origins)
        origins = np.append(walk(served, ratios, tally), beyond)
        yield posterior, tally


def walk(origins: np.ndarray, ratios: Ratios, tally: Tally) -> np.ndarray:
    """Score origins from one set of draws while Pareto k allows. Return those that are left."""
    while len(origins):
        batch = ratios.smoothed(origins)  # PSIS of the steps since the fit, at the next few origins
        n_sound = batch.count_sound()  # up to the first k above the threshold
        tally.add(batch, n_sound)  # the log of each block's weighted mean density, or tempering
        ratios.advance(batch, n_sound)
        origins = origins[n_sound:]
        if n_sound < len(batch) and not ratios.rescue(batch, n_sound):
            tally.stretch.final_k = float(batch.scores.pareto_k[n_sound])
            break
    tally.close()  # under moment matching, the scores become differences of log evidences
    return origins
