"""Regression with normal errors: densities, forecasts and the collapsed posterior."""
