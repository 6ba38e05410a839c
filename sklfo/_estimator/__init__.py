"""All talk with a user's estimator: its capabilities, its wrappers and one fit's draws."""
