"""A splitter's sizes, and the steps that they stand for."""
