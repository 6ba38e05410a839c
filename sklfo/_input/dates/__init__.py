"""Dates that come as text or coded as numbers."""
