"""What the PyMC and NumPyro adapters share: reading a model, and serving it as an estimator."""
