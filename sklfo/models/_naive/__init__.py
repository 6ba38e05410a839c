"""The seasonal naive model: ``rows`` reads its table, and ``walk`` holds its closed form."""

from sklfo.models._naive.estimator import SeasonalNaive

__all__ = ["SeasonalNaive"]
