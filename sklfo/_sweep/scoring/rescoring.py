"""Taking a score again where a weighted mean would rest on a few draws, as after an outlier.

    score = log evidence(known steps and the block) - log evidence(known steps)

The first evidence comes from a sample that has been brought to the block.
"""

from typing import NamedTuple

import numpy as np

from sklfo._numerics.autocorrelation import variance_from_influence
from sklfo._sweep.evidence.maker import SampleMaker
from sklfo._sweep.evidence.sample import Sample
from sklfo._sweep.route import Route
from sklfo._sweep.scores import Scores


class Rescored(NamedTuple):
    scores: Scores
    influences: dict[int, np.ndarray]  # of the fit's draws on each new score, by its row
    bias: float  # from scarce scores that had to stay, since the log of a noisy mean is low


def rescored(
    scores: Scores, due: np.ndarray, walking: Sample, maker: SampleMaker, route: Route
) -> Rescored:
    """The scores, with those that are ``due`` taken again if samples can be had."""
    rows = np.flatnonzero(due & np.isfinite(scores.elpd)).tolist()
    if not rows or maker.density is None:
        return Rescored(scores, {}, 0.0)
    new, influences, bias = scores.copy(), {}, 0.0
    for row in rows:
        known = maker.known_at(int(scores.origin[row]))
        first, stop = map(int, route.block(known.stop))
        is_apart = first > known.stop or maker.fitted.has_side_terms
        target = known._replace(block=(first, stop)) if is_apart else known._replace(stop=stop)
        if not (sample := maker.reach(walking, target, insist=scores.dire[row])):
            if scores.scarce[row] and not route.by_step:
                bias += scores.mc_variance[row] ** 0.5 / 2
            continue
        without = walking.towards(known)
        influences[row] = sample.influence - without.influence
        new.elpd[row] = sample.log_evidence - without.log_evidence
        new.mc_variance[row] = variance_from_influence(influences[row], maker.fitted.r_eff)
        new.tempered[row] = sample.tempered or scores.scarce[row]
        new.out_of_reach[row] = sample.doubtful
    return Rescored(new, influences, bias)
