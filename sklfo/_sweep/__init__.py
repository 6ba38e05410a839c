"""The loop over origins that the scorer, the driver and the search share."""
