"""The order of time: the one place where it is decided, for every estimator.

``row_labels`` finds each row's time label, and rows with the same label make one time step. Without
labels, each row is a step, which a column of dates may label but never merges with another.
``steps`` arranges the rows by three rules:

1. ``groups`` that state an order sort the rows. The module ``groups`` finds that order, with
   help from ``words`` for labels such as FY1985, and ``sorting`` applies it.
2. An index or a column of dates must be in order already, or the table is refused.
3. Otherwise the rows keep their order, and a doubt is raised if they do not follow something that
   looks like times: a column (``clues``) or a level of the index (``row_index``).
"""
