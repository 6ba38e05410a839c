"""Linear algebra that several models need."""

import numpy as np


def triangular_factor(rows: np.ndarray) -> np.ndarray:
    """The R of a QR decomposition: the fewest rows that have the same cross products."""
    return np.asarray(np.linalg.qr(rows, mode="r"))
