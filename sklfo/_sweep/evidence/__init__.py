"""Log evidences. The score of a block is the log evidence with it, minus that without it.

Any sample of a posterior gives its evidence, by a bridge to a normal distribution. So a shock,
moment matching and the combined method differ only in where the sample comes from: it is another
fit, or this fit's draws after a move.
"""
