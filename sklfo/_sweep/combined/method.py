"""The steps of the combined method, in order."""

import math
from collections.abc import Iterable, Iterator
from itertools import chain, islice, pairwise
from typing import NamedTuple

import numpy as np

from sklfo._estimator.posterior import Posterior
from sklfo._estimator.wrappers import capabilities_of
from sklfo._sweep.combined.links import Link, alone, linked
from sklfo._sweep.combined.placing import Spacing, inner_fits, squared_distances
from sklfo._sweep.combined.settling import UNSETTLED, can_settle, settled
from sklfo._sweep.evidence.distant import misses_mode
from sklfo._sweep.fits.refits import Refits
from sklfo._sweep.fits.workers import FitOrder
from sklfo._sweep.outcome import Scored
from sklfo._sweep.plan import Plan
from sklfo._sweep.route import Route

# Warm fits are made in waves, back from the last one, and each wave starts from the fit that
# follows it. A nearer start can halve a fit's time, but a smaller wave leaves workers idle.
_N_WAVES, _MIN_WAVE = 3, 6
# A fit says little of a posterior with far fewer rows, above all if the series drifts. So a wave
# ends early at this ratio of rows, and if many fits are still to come, they are planned anew.
_MAX_ROWS_RATIO = 3
# The user's fit on all rows takes the place of the last one if it is within this D^2 of it.
_NEAR_ENOUGH = 3

Pair = tuple[Posterior, Posterior]


def closing_origin(plan: Plan, given: Posterior | None, *, by_step: bool) -> int:
    """Where the last fit lies: at the end of the last block, or else at the last origin."""
    needed = plan.reach if by_step else int(plan.origins[-1])
    if given is None or not plan.reweights or plan.window_start(given.origin):
        return needed
    distance = squared_distances(given, np.array([needed, given.origin]))[0, 1]
    return given.origin if distance <= _NEAR_ENOUGH else needed


def combined(closing: int, route: Route, refits: Refits) -> Iterator[Scored]:
    """Score the route's origins, in spans over which the priors stay the same."""
    origins = route.origins
    first, last = _end_fits(int(origins[0]), closing, refits)
    while len(origins):
        served = refits.served_by(first, origins, route) if first else origins
        origins = origins[len(served) :]
        end = last
        if len(origins) and origins[0] < closing:
            end = refits.at(int(origins[0]), first)
        yield from _Span(served, end, route, refits).scored(first)
        first = end
    # A sampler may miss a mode too, and then no fit contradicts another.
    maker = refits.maker_for(last)
    draws, since = maker.unmoved, maker.known_at(int(route.origins[0]))
    if route.plan.reweights and misses_mode(maker, draws, draws.target, since, is_last=True):
        yield Scored(missed_modes=(closing,))


def _end_fits(start: int, closing: int, refits: Refits) -> tuple[Posterior | None, Posterior]:
    """The first fit and the last. The first is None if it can be made beside the inner ones."""
    able = capabilities_of(refits.fitter.estimator)
    if start == closing:
        return (only := refits.at(closing)), only
    if not able.has("starting_from"):
        refits.expect(orders := [FitOrder(start), FitOrder(closing)])
        first, last = refits.side_by_side(orders)
        return first, last
    last = refits.at(closing)
    # Only the first fit can tell how long its priors will serve, and so where the span ends.
    return refits.at(start, last) if able.has("prior_effect") else None, last


class _Span(NamedTuple):
    """Origins whose fits have the same priors, and the fit that follows them."""

    origins: np.ndarray
    last: Posterior
    route: Route
    refits: Refits

    def scored(self, first: Posterior | None) -> Iterator[Scored]:
        """Plan the fits, score between them as they come, and settle the total."""
        origins, last, route, refits = self
        spacing = Spacing.after(last, is_settled=can_settle(last, route))
        first_order = [] if first else [FitOrder(int(origins[0]))]
        inner = inner_fits(last, origins, spacing) if route.plan.may_refit else []
        orders = first_order + inner
        refits.expect(orders)

        links, planned_by, earliest = list[Link](), last, last
        wave_size = max(math.ceil(len(orders) / _N_WAVES), _MIN_WAVE)
        while earliest.origin > origins[0]:
            if len(orders) > _MIN_WAVE and _has_far_fewer_rows(orders[-1], planned_by):
                planned_by, outdated = earliest, orders
                orders = first_order + inner_fits(planned_by, origins, spacing)
                refits.expect(orders, instead_of=outdated)
            wave, orders = _next_wave(orders, earliest, wave_size)
            fits = chain([first] if first and not orders else [], refits.side_by_side(wave))
            following, earliest = earliest, next(fits)
            for link in self._links(pairwise(chain([earliest], fits, [following])), spacing):
                links.append(link)
                yield link.scored
        if origins[-1] == last.origin:
            links.append(alone(refits.maker_for(last), origins[-1:], route))
            yield links[-1].scored
        yield settled(links, refits.maker_for(earliest, loss=UNSETTLED), last, route)

    def _links(self, pairs: Iterable[Pair], spacing: Spacing) -> Iterator[Link]:
        """The link of each pair. Those that lie too far apart are then filled in together."""
        while True:
            gaps = list[tuple[Pair, list[FitOrder]]]()
            for earlier, later in pairs:
                start, stop = np.searchsorted(self.origins, [earlier.origin, later.origin])
                origins = self.origins[start:stop]
                if link := linked(
                    self.refits.maker_for(earlier), later, origins, self.route, spacing
                ):
                    yield link
                else:
                    gaps.append(((earlier, later), _fillers(later, origins, spacing)))
                    self.refits.expect(gaps[-1][1])
            if not gaps:
                return
            pairs = self._filled(gaps)

    def _filled(self, gaps: list[tuple[Pair, list[FitOrder]]]) -> Iterator[Pair]:
        fits = self.refits.side_by_side([order for _, orders in gaps for order in orders])
        for (earlier, later), orders in gaps:
            yield from pairwise(chain([earlier], islice(fits, len(orders)), [later]))


def _next_wave(
    orders: list[FitOrder], near: Posterior, size: int
) -> tuple[list[FitOrder], list[FitOrder]]:
    """The last of the orders, to be made now, and those that wait for a nearer fit."""
    start = near.capabilities.warm_start_
    n_far = sum(_has_far_fewer_rows(one, near) for one in orders[:-1])
    if start is not None:
        n_waiting = max(n_far, len(orders) - size)
    else:
        # Cold fits need no start. They wait only if they are so many that a new plan may save some.
        n_waiting = n_far if n_far > _MIN_WAVE else 0
    return [order._replace(start=start) for order in orders[n_waiting:]], orders[:n_waiting]


def _has_far_fewer_rows(order: FitOrder, later: Posterior) -> bool:
    sizes = later.series.observed_before
    return bool(sizes[order.origin] * _MAX_ROWS_RATIO < sizes[later.origin])


def _fillers(later: Posterior, origins: np.ndarray, spacing: Spacing) -> list[FitOrder]:
    """The fits that fill a gap. They start from the later fit, since a metric that is too narrow
    costs NUTS far less than one that is too wide.

    If the later fit sees the need for several, as around a shock, they lie where it says. Else the
    gap is cut in half, since one fit at the limit of the spacing may lie almost at its end.
    """
    if len(orders := inner_fits(later, origins, spacing)) < 2:
        orders = [FitOrder(int(origins[len(origins) // 2]), spacing.brief)]
    return [order._replace(start=later.capabilities.warm_start_) for order in orders]
