"""Names for array types."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.floating[Any]]
Index = NDArray[np.integer[Any]]
#: Booleans. numpy types `any` and `all` as "array or scalar", which a stricter alias would reject.
Mask = Any
#: How many times to differentiate along each axis.
Orders = tuple[int, ...]
#: Part of a saved model: plain arrays, lists and dicts by name.
State = dict[str, Any]
