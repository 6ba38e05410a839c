"""Pure functions of arrays: no scikit-learn and no pandas."""
