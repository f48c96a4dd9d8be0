"""The tags of a TIFF image that change what its numbers mean."""

import re
from typing import Any

import numpy as np

from .._runtime.warn import warn
from .._typing import Array
from ..exceptions import InputWarning, PoorFitWarning
from ..io._text import PathLike

# The number of the TIFF standard's tag for the orientation in which an image is to be shown.
_ORIENTATION = 274
# The number of GDAL's tag for XML metadata, which may hold a scale and an offset.
_GDAL_METADATA = 42112
# The number of GDAL's tag for the pixel value that stands for missing data.
_GDAL_NODATA = 42113
# The orientation in which the first row is at the top, and the first column on the left.
_UPRIGHT = 1


def as_tagged(path: PathLike, image: Array, tags: dict[int, Any], missing: float) -> Array:
    """Return the image with its tagged scale and offset, and with `missing` at no-data pixels.

    An unusual orientation gets a warning, and is not applied. An unsigned image without a scale or
    an offset keeps its no-data pixels unless `missing` is 0. So it stays unsigned, and the caller
    can refuse it.
    """
    if tags.get(_ORIENTATION, _UPRIGHT) != _UPRIGHT:
        message = (
            f"{path} is marked to be shown turned or mirrored, but was read as it is stored. Check "
            "that the slopes run along the stored rows and columns."
        )
        warn(PoorFitWarning(message))
    blank = np.zeros(image.shape, dtype=bool)
    if _GDAL_NODATA in tags:
        value = float(tags[_GDAL_NODATA])
        # The tag is decimal text, which single precision must round as it did the pixels.
        blank = image == (image.dtype.type(value) if image.dtype.kind == "f" else value)
        blank |= np.isnan(image) & np.isnan(value)
    scale, offset = (
        _gdal_number(tags.get(_GDAL_METADATA, ""), role) for role in ("scale", "offset")
    )
    if scale == 0:
        raise ValueError("its tags give it a scale of 0")
    if scale not in (None, 1) or offset:
        image = image * (scale or 1.0) + (offset or 0.0)
        change = f"multiplied by {scale or 1:g} and shifted by {offset or 0:g}"
        warn(InputWarning(f"{path} was {change}, as its tags say."))
    if blank.any() and (image.dtype.kind != "u" or missing == 0):
        return np.where(blank, missing, image)
    return image


def _gdal_number(metadata: str, role: str) -> float | None:
    """Return the number with this role in GDAL's metadata, or None. All bands must agree on it."""
    numbers = set(map(float, re.findall(rf'role="{role}"[^>]*>([^<]+)<', metadata)))
    if len(numbers) > 1:
        raise ValueError(f"its bands differ in their {role}")
    return numbers.pop() if numbers else None
