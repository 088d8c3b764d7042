"""Type names that all four packages use."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[np.float64]
Expression: TypeAlias = Any  # a CasADi matrix, symbolic or constant
