"""The combined method: the total from the two end fits, and each score from the fits around it.

Without gaps, the scores of single steps add up to the log evidence at the last fit minus that at
the first. Those two fits then settle the total, so the fits between them may be few and brief.

``method`` has the steps in order. ``placing`` decides where to fit, ``links`` scores the origins
between two fits, and ``settling`` takes the total from the ends.
"""
