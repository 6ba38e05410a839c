"""The cache, workers, progress, warnings and seeds."""
