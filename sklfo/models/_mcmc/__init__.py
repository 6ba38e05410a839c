"""The ensemble sampler behind the built-in models."""
