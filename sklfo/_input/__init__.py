"""Users' tables and time labels, read into the forms that the sweep uses."""
