"""Real and simulated series."""

from sklfo.datasets._lake_huron import load_lake_huron
from sklfo.datasets._simulated import PAPER_MODELS, make_paper_series, make_series

__all__ = ["PAPER_MODELS", "load_lake_huron", "make_paper_series", "make_series"]
