"""How the built-in models read X as a clock and a design matrix."""
