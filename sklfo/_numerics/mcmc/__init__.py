"""The ensemble sampler behind the built-in models and those of statsmodels."""
