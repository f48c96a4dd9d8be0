"""From slope images to a height map, in one call."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._inputs.arrays import as_floats
from .._inputs.masks import drop_masked
from .._inputs.measurements import Measurements
from .._model.fit import fit_surface
from .._runtime.findings import as_warnings
from .._runtime.warn import warn_all
from .._settings.settings import Settings
from .._solvers.grid.image import require_image_memory
from .._spline.functionals import Derivative, Difference, LatticeMean
from .._typing import Array, Mask


def integrate_grid(
    grads: Sequence[ArrayLike] | ArrayLike,
    spacing: ArrayLike = 1.0,
    *,
    mask: ArrayLike | None = None,
    sample_cov: Any = None,
    periodic: ArrayLike = False,
    return_std: bool = False,
) -> Array | tuple[Array, Array]:
    """Turn slope images into a height map, with the defaults of `GradientSplineRegressor`.

    Parameters
    ----------
    grads : sequence of D arrays of one shape
        The slope along each axis, in axis order, as `numpy.gradient` returns them. NaN and masked
        entries were not measured.
    spacing : float or array-like of shape (D,), default=1.0
        The distance between pixels.
    mask : boolean array of that shape, default=None
        True where there are data.
    sample_cov : float, array of that shape, or sequence of D of either, default=None
        The variances of the slopes. If None, the noise is estimated.
    periodic : bool or array-like of shape (D,), default=False
        Whether the first pixel along an axis follows the last.
    return_std : bool, default=False
        Also return the standard error.

    Returns
    -------
    heights : ndarray of that shape
        Their mean is zero. NaN where there are no data, or where a sensor wrote exact zeros.
    std : ndarray of that shape
        If `return_std`: the error of the surface less its mean.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_gradspline import integrate_grid
    >>> y, x = np.indices((40, 60)) / 10
    >>> heights = integrate_grid([2 * y, np.cos(x)], spacing=0.1)
    >>> bool(np.std(heights - y**2 - np.sin(x)) < 1e-4)
    True
    """
    slopes = _check_slopes(grads, mask)
    shape, D = slopes[0].shape, len(slopes)
    steps, rings = _per_axis(spacing, D, "spacing"), _per_axis(periodic, D, "periodic") != 0
    if not np.all(np.isfinite(steps) & (steps > 0)):
        raise ValueError(f"spacing is {steps}. Give finite, positive distances.")
    variances = _check_variances(sample_cov, slopes)
    filled = np.any([~np.isnan(slope) for slope in slopes], axis=0)
    if not filled.any():
        raise ValueError("grads holds no measured slope: all are NaN or masked. Check mask.")

    cells = np.array(shape) - 1 + rings
    first = steps * np.unravel_index(np.argmax(filled), shape)
    boundary = np.where(rings, "periodic", "free").tolist()
    settings = Settings(
        boundary=boundary, bounds=np.c_[np.zeros(D), cells * steps], reference_point=first
    )
    fitted = fit_surface(_as_table(slopes, variances, steps, filled), settings)
    warn_all(as_warnings(fitted.findings))
    if fitted.zero_filled is not None:
        filled[filled] = ~fitted.zero_filled
    surface, lines = fitted.surface, [np.arange(n) / c for n, c in zip(shape, cells, strict=True)]
    heights = surface.space.on_lattice(surface.coef, lines)
    heights -= heights.mean() if filled.all() else heights[filled].mean()
    heights[~filled] = np.nan
    if not return_std:
        return heights
    std = np.full(shape, np.nan)
    points = Derivative.on_lattice(lines, np.flatnonzero(filled))
    std[filled] = np.sqrt(surface.variance(Difference(LatticeMean(lines, filled), points)))
    return heights, std


def _as_table(
    slopes: list[Array], variances: list[Array] | None, steps: Array, filled: Mask
) -> Measurements:
    """Return one row for each pixel that has data."""
    shape, D = filled.shape, len(slopes)

    def columns(images: Iterable[Array]) -> Array:
        table = np.empty((D, np.count_nonzero(filled)))
        for row, image in zip(table, images, strict=True):
            row[:] = np.broadcast_to(image, shape)[filled]
        return table.T

    X = columns(np.ix_(*(np.arange(n) * step for n, step in zip(shape, steps, strict=True))))
    cov = None
    if variances is not None:
        uneven = any(map(np.ndim, variances))
        cov = columns(variances) if uneven else np.broadcast_to(np.array(variances), X.shape)
    return Measurements(X, columns(slopes), cov)


def _check_slopes(grads: Any, mask: ArrayLike | None) -> list[Array]:
    """Return the images, with NaN wherever there are no data."""
    if not hasattr(grads, "__len__") or not len(grads):
        raise ValueError("grads holds no image. Pass a sequence with one for each axis.")
    parts = [grads] if np.ndim(grads[0]) == 0 else grads  # numpy.gradient of a line is one array
    shapes = [np.shape(part) for part in parts[:5]]
    if set(shapes) != {shapes[0]} or len(shapes[0]) != len(parts) or min(shapes[0]) < 2:
        raise ValueError(
            f"grads holds {len(parts)} arrays of shapes {shapes}. Pass D arrays of one shape with "
            "D axes, each at least 2 long. For components last, use np.moveaxis(grads, -1, 0)."
        )
    require_image_memory(shapes[0])
    slopes = [as_floats(part, "grads") for part in parts]
    if mask is not None:
        there: Mask = np.ma.filled(np.ma.asarray(mask), False)
        if there.shape != shapes[0] or not (there.dtype == bool or np.isin(there, (0, 1)).all()):
            raise ValueError(
                f"mask must hold booleans of shape {shapes[0]}, true where there are data."
            )
        slopes = [np.where(there, slope, np.nan) for slope in slopes]
    for d, slope in enumerate(slopes):
        if np.isinf(slope).any():
            where = np.argwhere(np.isinf(slope))[0].tolist()
            raise ValueError(
                f"grads[{d}] is infinite at {where}. Use NaN for what was not measured."
            )
    return slopes


def _per_axis(value: ArrayLike, D: int, name: str) -> Array:
    array = as_floats(value, name)
    if array.shape not in ((), (D,)):
        raise ValueError(
            f"{name} has shape {array.shape}. Give one value, or one for each of {D} axes."
        )
    return np.broadcast_to(array, D)


def _check_variances(sample_cov: Any, slopes: list[Array]) -> list[Array] | None:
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
