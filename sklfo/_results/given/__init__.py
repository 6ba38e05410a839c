"""Scoring forecasts that were made elsewhere.

``columns`` reads the user's table, ``matching`` finds its row for each value that one of our
results predicted, and ``scoring`` makes a result of those rows.
"""
