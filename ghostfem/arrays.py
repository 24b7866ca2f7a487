"""Array type names."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.signedinteger]
Bools = NDArray[np.bool_]
# Real or complex: linear solvers serve both time steps and small harmonic signals.
Numbers = NDArray[Any]
