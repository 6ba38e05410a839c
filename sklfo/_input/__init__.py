"""Users' tables, time labels and estimators, read into the forms that the sweep uses."""
