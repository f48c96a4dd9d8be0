"""Check the images that `integrate_grid` is given."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._inputs.arrays import as_floats
from .._inputs.masks import drop_masked
from .._solvers.grid.image import require_image_memory
from .._typing import Array, Mask

# A longer sequence is taken to be the slopes along a line, and not one image for each axis.
_MOST_AXES = 5


def check_slopes(grads: Any) -> list[Array]:
    """Return the images as floats."""
    if not hasattr(grads, "__len__") or not len(grads):
        raise ValueError("grads holds no image. Pass a sequence with one for each axis.")
    parts = [grads] if np.ndim(grads[0]) == 0 else grads  # numpy.gradient of a line is one array
    shapes = [np.shape(part) for part in parts[:_MOST_AXES]]
    if set(shapes) != {shapes[0]} or len(shapes[0]) != len(parts) or min(shapes[0]) < 2:
        raise ValueError(
            f"grads holds {len(parts)} arrays of shapes {shapes}. Pass D arrays of one shape with "
            "D axes, each at least 2 long. For components last, use np.moveaxis(grads, -1, 0)."
        )
    require_image_memory(shapes[0])
    return [as_floats(part, "grads") for part in parts]


def padded_differences(grads: Any, stencil: str) -> tuple[Any, str]:
    """Pad images that are each one pixel short along their own axis, as from `numpy.diff`."""
    if (
        not hasattr(grads, "__len__")
        or isinstance(grads, np.ndarray)
        or not 1 < len(grads) <= _MOST_AXES
    ):
        return grads, stencil
    shapes, unit = [np.shape(part) for part in grads], np.eye(len(grads), dtype=int)
    if {len(shape) for shape in shapes} != {len(grads)} or np.ptp(shapes + unit, axis=0).any():
        return grads, stencil
    if stencil not in ("auto", "forward", "backward"):
        raise ValueError(
            f"grads holds arrays of shapes {shapes}, as numpy.diff gives them, but stencil is "
            f"{stencil!r}. Set stencil='forward'."
        )
    padded = [
        np.pad(as_floats(part, "grads"), np.outer(own, [0, 1]), constant_values=np.nan)
        for part, own in zip(grads, unit, strict=True)
    ]
    return padded, "forward"


def check_mask(mask: ArrayLike | None, shape: tuple[int, ...]) -> Mask:
    """Mark where there may be data."""
    if mask is None:
        return np.ones(shape, dtype=bool)
    there: Mask = np.ma.filled(np.ma.asarray(mask), False)
    if there.shape != shape or not (there.dtype == bool or np.isin(there, (0, 1)).all()):
        raise ValueError(f"mask must hold booleans of shape {shape}, true where there are data.")
    return there.astype(bool)


def check_heights(
    values: ArrayLike | None, value_var: ArrayLike | None, shape: tuple[int, ...]
) -> tuple[Array | None, Array | None]:
    """Return the image of known heights, and their variances as a number or an image."""
    if values is None:
        if value_var is not None:
            raise ValueError("value_var was given without values. Pass both, or neither.")
        return None, None
    known = as_floats(values, "values")
    if known.shape != shape:
        raise ValueError(
            f"values has shape {known.shape}. Pass an image of shape {shape}, with NaN where the "
            "height is not known."
        )
    variances = None if value_var is None else as_floats(value_var, "value_var")
    if variances is not None and variances.shape not in ((), shape):
        raise ValueError(
            f"value_var has shape {variances.shape}. Pass one number, or an image of shape {shape}."
        )
    return known, variances


def reject_infinite(slopes: list[Array]) -> None:
    for d, slope in enumerate(slopes):
        if np.isinf(slope).any():
            where = np.argwhere(np.isinf(slope))[0].tolist()
            raise ValueError(
                f"grads[{d}] is infinite at {where}. Use NaN for what was not measured."
            )


def per_axis(value: ArrayLike, D: int, name: str) -> Array:
    array = as_floats(value, name)
    if array.shape not in ((), (D,)):
        raise ValueError(
            f"{name} has shape {array.shape}. Give one value, or one for each of {D} axes."
        )
    return np.broadcast_to(array, D)


def check_variances(sample_cov: Any, slopes: list[Array]) -> list[Array] | None:
    """Return a number or an image for each axis, and blank the slopes that they mask."""
    if sample_cov is None:
        return None
    cov, shape, D = as_floats(sample_cov, "sample_cov"), slopes[0].shape, len(slopes)
    if cov.shape == (*shape, D) and cov.shape != (D, *shape):
        cov = np.moveaxis(cov, -1, 0)
    if cov.shape not in ((), shape, (D,), (D, *shape)):
        raise ValueError(
            f"sample_cov has shape {cov.shape}. Pass variances as one number, an image of shape "
            f"{shape}, or {D} of either."
        )
    variances = [cov] * D if cov.shape in ((), shape) else list(map(np.asarray, cov))
    for d, variance in enumerate(variances):
        column = (
            variance.reshape(-1, 1)
            if variance.ndim
            else np.broadcast_to(variance, (slopes[d].size, 1))
        )
        measured = slopes[d].reshape(-1, 1)
        if variance.ndim:
            measured = np.where(np.isnan(column), np.nan, measured)
        slopes[d] = drop_masked(measured, column, "sample_cov").reshape(shape)
    return variances
