"""What one time step is. The splitter, lags, seasons, leads and scales all ask here.

``read_calendar`` finds the ``Calendar`` of some times, which then numbers the step of any time.
``pandas.infer_freq`` cannot serve, since it gives up if a single date is absent.
"""

from sklfo._input.calendar.inference import read_calendar
from sklfo._input.calendar.steps import Calendar

__all__ = ["Calendar", "read_calendar"]
