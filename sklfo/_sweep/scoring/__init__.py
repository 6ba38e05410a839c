"""From weights to scores: by weighted means, or by differences of log evidences."""
