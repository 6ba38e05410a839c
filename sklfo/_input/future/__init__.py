"""The rows that a forecast is for, which come after the last known y.

``padding`` makes y as long as an X that holds them. Where X does not, ``times`` continues the
calendar and ``columns`` whatever else in X can be known. ``rows`` puts the series together.
"""
