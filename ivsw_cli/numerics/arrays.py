"""Type names for the three kinds of NumPy array that the project uses: real numbers, indexes and booleans."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.intp]
Flags = NDArray[np.bool_]
