"""The type of the arrays that hold prices and terms outside torch."""

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
