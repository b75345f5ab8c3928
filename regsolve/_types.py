"""Type aliases and constants that every layer uses."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
#: A dense or scipy.sparse matrix.
Matrix: TypeAlias = Any
#: An array, or a pandas object where the caller gave labels.
Labelled: TypeAlias = Any

EPS = float(np.finfo(float).eps)
TINY = float(np.finfo(float).tiny)
