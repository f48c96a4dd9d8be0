"""From slope images to a height map, in one call."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._inputs.measurements import Measurements, check_values
from .._model.fit import fit_surface
from .._runtime.findings import as_warnings
from .._runtime.warn import warn_all
from .._settings.settings import Settings
from .._spline.functionals import Derivative, Difference, LatticeMean
from .._typing import Array, Mask
from .images import (
    check_heights,
    check_mask,
    check_slopes,
    check_variances,
    padded_differences,
    per_axis,
    reject_infinite,
)


def integrate_grid(
    grads: Sequence[ArrayLike] | ArrayLike,
    spacing: ArrayLike = 1.0,
    *,
    mask: ArrayLike | None = None,
    sample_cov: Any = None,
    periodic: ArrayLike = False,
    return_std: bool = False,
    values: ArrayLike | None = None,
    value_var: ArrayLike | None = None,
    stencil: str = "auto",
) -> Array | tuple[Array, Array]:
    """Turn slope images into a height map, with the defaults of `GradientSplineRegressor`.

    Parameters
    ----------
    grads : sequence of D arrays of one shape
        The slope along each axis, in axis order, as `numpy.gradient` returns them. NaN and masked
        entries were not measured. The shorter images that `numpy.diff` returns are taken too.
    spacing : float or array-like of shape (D,), default=1.0
        The distance between pixels.
    mask : boolean array of that shape, default=None
        True where there are data. Exact zeros within it are then slopes like any other.
    sample_cov : float, array of that shape, or sequence of D of either, default=None
        The variances of the slopes. If None, the noise is estimated.
    periodic : bool or array-like of shape (D,), default=False
        Whether the first pixel along an axis follows the last.
    return_std : bool, default=False
        Also return the standard error.
    values : array of that shape, default=None
        Known heights, and NaN elsewhere. They fix the constant, in place of the zero mean.
    value_var : float or array of that shape, default=None
        Their variances, with 0 for an exact height. If None, one noise level is estimated.
    stencil : {"auto", "derivative", "central", "forward", "backward", "fried"}, default="auto"
        How the slopes were taken: as true derivatives; by `numpy.gradient`; as the difference to
        the next pixel (`numpy.diff`, or Hudgin's geometry) or from the one before; or in Fried's
        geometry, as means across the square from each pixel to the next along both axes. "auto"
        asks the curl, and says what it chose unless that is one of the first two.

    Returns
    -------
    heights : ndarray of that shape
        Without `values`, their mean is zero. NaN where there are no data, which includes a fill
        value, or zeros from a blank sensor.
    std : ndarray of that shape
        If `return_std`: their error.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_gradspline import integrate_grid
    >>> y, x = np.indices((40, 60)) / 10
    >>> heights = integrate_grid([2 * y, np.cos(x)], spacing=0.1)
    >>> bool(np.std(heights - y**2 - np.sin(x)) < 1e-4)
    True
    """
    grads, stencil = padded_differences(grads, stencil)
    slopes = check_slopes(grads)
    shape, D = slopes[0].shape, len(slopes)
    inside = check_mask(mask, shape)
    slopes = slopes if mask is None else [np.where(inside, slope, np.nan) for slope in slopes]
    reject_infinite(slopes)
    steps, rings = per_axis(spacing, D, "spacing"), per_axis(periodic, D, "periodic") != 0
    if not np.all(np.isfinite(steps) & (steps > 0)):
        raise ValueError(f"spacing is {steps}. Give finite, positive distances.")
    variances = check_variances(sample_cov, slopes)
    known, known_var = check_heights(values, value_var, shape)
    if not (filled := _reached(slopes, stencil, rings) & inside).any():
        raise ValueError("grads holds no measured slope: all are NaN or masked. Check mask.")
    if known is not None:
        filled |= ~np.isnan(known)

    # The frame around the data holds nothing, so it must change nothing.
    box = _bounding_box(filled, rings)
    data = _as_table(slopes, variances, known, known_var, steps, filled, box)
    zeros = "auto" if mask is None else "data"
    results = _fit_pixels(
        data, filled[box], steps, rings, Settings(stencil=stencil, zeros=zeros), return_std
    )
    margins = [(own.start, count - own.stop) for own, count in zip(box, shape, strict=True)]
    if np.any(margins):
        results = [np.pad(image, margins, constant_values=np.nan) for image in results]
    return (results[0], results[1]) if return_std else results[0]


def _fit_pixels(
    data: Measurements,
    filled: Mask,
    steps: Array,
    rings: Mask,
    settings: Settings,
    return_std: bool,
) -> list[Array]:
    """Fit a table of the `filled` pixels. Return the image of heights, and any of errors."""
    cells = np.array(filled.shape) - 1 + rings
    settings = replace(
        settings,
        boundary=np.where(rings, "periodic", "free").tolist(),
        bounds=np.c_[np.zeros(len(cells)), cells * steps],
        reference_point=data.X[0],
    )
    fitted = fit_surface(data, settings)
    warn_all(as_warnings(fitted.findings))
    if fitted.blank is not None:
        filled = filled.copy()
        filled[filled] = (
            ~fitted.blank if data.values is None else ~fitted.blank | ~np.isnan(data.values)
        )
    surface = fitted.surface
    lines = [np.arange(n) / count for n, count in zip(filled.shape, cells, strict=True)]
    heights = surface.space.on_lattice(surface.coef, lines)
    if data.has_values:
        heights += surface.offset
    else:
        heights -= heights.mean() if filled.all() else heights[filled].mean()
    heights[~filled] = np.nan
    if not return_std:
        return [heights]
    std = np.full(filled.shape, np.nan)
    points = Derivative.on_lattice(lines, np.flatnonzero(filled))
    asked = points if data.has_values else Difference(LatticeMean(lines, filled), points)
    std[filled] = np.sqrt(surface.variance(asked))
    return [heights, std]


def _reached(slopes: list[Array], stencil: str, rings: Mask) -> Mask:
    """Mark the pixels that have a slope, or lie at the far end of a measured difference."""
    measured = [~np.isnan(slope) for slope in slopes]
    filled = np.any(measured, axis=0)
    shift = {"forward": 1, "fried": 1, "backward": -1}.get(stencil, 0)
    for d in range(len(slopes) if shift else 0):
        moved = np.roll(filled if stencil == "fried" else measured[d], shift, d)
        np.moveaxis(moved, d, 0)[min(shift, 0)] &= rings[d]
        filled |= moved
    return filled


def _bounding_box(filled: Mask, rings: Mask) -> tuple[slice, ...]:
    """Return slices that hold all filled pixels, at least two lines, and the whole of a ring."""
    box = []
    for d, count in enumerate(filled.shape):
        used = np.flatnonzero(filled.any(axis=tuple(e for e in range(filled.ndim) if e != d)))
        start = min(int(used[0]), count - 2)
        box.append(slice(0, count) if rings[d] else slice(start, max(int(used[-1]), start + 1) + 1))
    return tuple(box)


def _as_table(
    slopes: list[Array],
    variances: list[Array] | None,
    known: Array | None,
    known_var: Array | None,
    steps: Array,
    filled: Mask,
    box: tuple[slice, ...],
) -> Measurements:
    """Return one row for each pixel that has data, with coordinates from the corner of the box."""
    kept = filled[box]
    whole = kept.all()

    def columns(images: Sequence[Array]) -> Array:
        table = np.empty((len(images), np.count_nonzero(kept)))
        for row, image in zip(table, images, strict=True):
            own = np.broadcast_to(image, filled.shape)[box]
            if whole:
                row.reshape(kept.shape)[...] = own
            else:
                row[:] = own[kept]
        return table.T

    per_axis = zip(filled.shape, box, steps, strict=True)
    X = columns(np.ix_(*((np.arange(n) - own.start) * step for n, own, step in per_axis)))
    cov = None
    if variances is not None:
        uneven = any(map(np.ndim, variances))
        cov = columns(variances) if uneven else np.broadcast_to(np.array(variances), X.shape)
    data = Measurements(X, columns(slopes), cov)
    if known is None:
        return data
    value_var = None if known_var is None else columns([known_var])[:, 0]
    values, value_var = check_values(columns([known])[:, 0], value_var, len(X))
    return replace(data, values=values, value_var=value_var)
