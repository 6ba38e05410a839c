"""Making fits, and deciding how long each may serve."""
