"""What is measured at an origin besides the ELPD."""
