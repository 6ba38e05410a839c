"""Watching for a mode that grows far from the draws, where Pareto k cannot see it.

Moved draws follow the mode that they are in, and seldom call for the refit that would find
another. So copies of the fit's draws, spread out to several widths, stay behind to keep watch.
"""

import math
from dataclasses import replace

import numpy as np
from scipy.special import logsumexp

from sklfo._numerics.moment_matching import Affine
from sklfo._sweep.cloud import Cloud, Source
from sklfo._sweep.targets import Target

_WIDTHS = np.array([1, 4, 16, 64])
_MARGIN = 1.5  # times the radius of the farthest draw
_NEGLIGIBLE = 0.02  # of the evidence
_IMPLAUSIBLE = 200  # below the log prior's peak; a likelihood may break down out there


class Scouts:
    def __init__(self, source: Source) -> None:
        self._home, standard = source.home, source.home.inverse(source.points)
        radii = np.linalg.norm(standard, axis=1)
        self._radius = _MARGIN * radii.max()
        group = np.arange(len(radii)) % len(_WIDTHS)
        widths = _WIDTHS[group]
        self._points = self._home(standard * widths[:, None])
        # Each width answers for the shell that the one before cannot reach.
        on_duty = radii * widths > radii.max() * np.append(0, _WIDTHS)[group]
        log_proposal = source.log_density - standard.shape[1] * np.log(widths)
        log_proposal = np.where(on_duty, log_proposal - math.log(len(_WIDTHS)), np.inf)
        own = source.target
        self._cloud: Cloud | None = None
        try:
            posterior, density, _ = source.evaluate(self._points, own, own, _IMPLAUSIBLE)
        except Exception:  # no estimator promises to cope with points this far out
            return
        self._cloud = Cloud(posterior, own, density - log_proposal, 0.0)
        if self.missed(own, None, 0.0) is not None:
            self._cloud = None  # the sampler passes that mode by, so a refit would not help

    def missed(self, target: Target, affine: Affine | None, log_evidence: float) -> Cloud | None:
        """The scouts beyond a cloud with this map and evidence, if they hold enough to matter."""
        if self._cloud is None:
            return None
        try:
            self._cloud = cloud = self._cloud.towards(target)
        except Exception:
            self._cloud = None
            return None
        radii = np.linalg.norm((affine or self._home).inverse(self._points), axis=1)
        log_ratios = np.where(radii > self._radius, cloud.log_ratios, -np.inf)
        enough = log_evidence + math.log(_NEGLIGIBLE * len(radii))
        if log_ratios.max() + math.log(len(radii)) < enough or logsumexp(log_ratios) < enough:
            return None
        return replace(cloud, log_ratios=log_ratios)
