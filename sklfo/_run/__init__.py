"""One estimator on one data set: every refusal before a fit, then sweep, diagnose and assemble."""
