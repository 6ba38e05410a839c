"""The seasonal naive model: ``reading`` turns tables into ``rows``, and ``walk`` is its formula."""

from sklfo.models._naive.estimator import SeasonalNaive

__all__ = ["SeasonalNaive"]
