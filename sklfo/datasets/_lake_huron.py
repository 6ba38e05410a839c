"""The level of Lake Huron."""

from importlib.resources import files
from typing import Any

import pandas as pd
from sklearn.utils import Bunch

_DESCRIPTION = (
    "Annual level of Lake Huron in feet, 1875 to 1972. From the LakeHuron data of R's datasets "
    "package, by way of Rdatasets. Source: Brockwell and Davis (1991), Time Series: Theory and "
    "Methods, second edition, Series A."
)


def load_lake_huron(*, return_X_y: bool = False, as_frame: bool = False) -> Any:
    """The annual level of Lake Huron in feet, 1875 to 1972.

    This is ``LakeHuron`` from R's ``datasets`` package, which credits Brockwell and Davis (1991).

    Parameters
    ----------
    return_X_y : bool, default=False
        Return ``(X, y)`` rather than a Bunch.
    as_frame : bool, default=False
        Use pandas objects rather than arrays.

    Returns
    -------
    Bunch or tuple
        ``data`` of shape (98, 1) holds the year, and ``target`` of shape (98,) the level. The Bunch
        also has ``frame``, ``feature_names`` and ``DESCR``.

    Examples
    --------
    >>> from sklfo.datasets import load_lake_huron
    >>> X, y = load_lake_huron(return_X_y=True)
    >>> float(X[0, 0]), float(y[0])
    (1875.0, 580.38)
    """
    with (files("sklfo.datasets") / "data" / "lake_huron.csv").open() as file:
        frame = pd.read_csv(file)
    X, y = frame[["year"]], frame["level"]
    if not as_frame:
        X, y = X.to_numpy(dtype=float, copy=True), y.to_numpy(copy=True)
    if return_X_y:
        return X, y
    return Bunch(
        data=X,
        target=y,
        frame=frame if as_frame else None,
        feature_names=["year"],
        DESCR=_DESCRIPTION,
    )
