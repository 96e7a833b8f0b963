"""Names for the kinds of array that pass between modules."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.integer[Any]]
Flags = NDArray[np.bool_]


def read_only(array: NDArray[Any]) -> NDArray[Any]:
    """A read-only view. Numba compiles apart for writable arrays, and Ray's never are."""
    view = array.view()
    view.flags.writeable = False
    return view
