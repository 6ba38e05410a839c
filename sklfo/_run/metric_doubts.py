"""What a user should be told about the forecast metrics of a finished sweep."""

from collections.abc import Iterator

from sklfo._checks import listed
from sklfo._input.calendar.notes import converted_stamps
from sklfo._input.series import TimeSeries
from sklfo._sweep.metric_choice import OF_MEDIAN
from sklfo._sweep.metrics.forecasts import OriginMetrics
from sklfo._sweep.plan import Plan

# The largest ratio, either way, between a metric's total and the same with the few most extreme
# draws winsorised. Beyond it those draws decide the total, which then changes with the seed.
_MAX_RATIO_TO_WINSORISED = 1.1


def metric_doubts(measured: list[OriginMetrics], series: TimeSeries, plan: Plan) -> Iterator[str]:
    """Warnings of metrics that a few draws decide, and of seasonal scales on irregular times."""
    for name in plan.metrics.functions:
        if origins := [one.origin for one in measured if name in one.resting_on_few_draws]:
            yield (
                f"At origins {listed(origins)}, {name} rests on a few draws, because some values "
                "are far from their forecasts. It is probably too low there. Check those values, "
                "or compare models by elpd or 'crps'."
            )

    unstable = {}
    for name in plan.metrics.of_moments if measured else ():
        total = sum(one.totals[name] for one in measured)
        winsorised_total = sum(one.without_extremes[name] for one in measured)
        if (
            not winsorised_total / _MAX_RATIO_TO_WINSORISED
            <= total
            <= winsorised_total * _MAX_RATIO_TO_WINSORISED
        ):
            unstable[name] = (
                f"{name} ({total:.3g} in total, but {winsorised_total:.3g} without them)"
            )
    if unstable:
        first = next(iter(unstable))
        steady = ("absolute_error" if first == "rmse" else first) + OF_MEDIAN
        yield (
            f"A few extreme draws decide {listed(list(unstable.values()))}, so another seed would "
            "give another value. The forecasts have a very heavy tail, as is common with a model "
            f"of log y, and may have no mean. Use {steady!r} or 'crps', which are steady."
        )

    period = plan.metrics.seasonal_period
    if not plan.metrics.scaled or period == 1 or series.times is None:
        return
    calendar = series.calendar
    if (calendar is None or calendar.step < 1) and (message := converted_stamps(series.times)):
        yield message
    elif calendar is None:
        yield (
            f"The times are not evenly spaced, so seasonal_period={period} counts rows and may not "
            "reach the same point of the season. Round the times to a regular spacing, or use "
            "seasonal_period=1."
        )
