"""Pareto smoothed importance weights, from one fit or from two."""
