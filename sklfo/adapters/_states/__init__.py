"""Latent states: unrolling a model into single values, and filtering them row by row."""
