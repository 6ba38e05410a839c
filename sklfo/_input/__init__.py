"""Users' tables and time labels, checked and read into the forms that the rest of sklfo uses.

Start with ``reading``, which turns X, y, ``groups`` and ``series`` into one ``TimeSeries`` for each
series. ``labels`` parses times, with help from ``dates``, and ``order`` decides which way
time runs. ``calendar`` works out what one time step is, and ``sizes`` which steps a splitter trains
on and predicts.

A function that takes a ``name`` uses it to say, in a message, which argument or column is at fault.
A *doubt* is the text of a warning about the input, which also marks the result as unreliable. A
*note* only informs.
"""
