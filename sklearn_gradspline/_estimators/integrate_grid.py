"""`integrate_grid`: from images of slopes to an image of heights, in one call.

The images are cropped to the pixels that have data, turned into a table with one row for each such
pixel, and fitted by `fit_surface`. The surface is then evaluated at the pixels. D is the number of
axes, and the *stencil* is the rule by which the slopes were taken from the heights.
"""

from __future__ import annotations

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
        True where there are data. A region of exact zeros within it is then flat ground.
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
        chooses the stencil that leaves the least curl, and warns of its choice unless that is
        "derivative" or "central".

    Returns
    -------
    heights : ndarray of that shape
        Without `values`, their mean is zero. They are NaN where there are no data. That includes
        pixels left out for holding a fill value, or the zeros that a sensor writes for no signal.
    std : ndarray of that shape
        The standard error of the heights. It is returned only if `return_std` is True.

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
    steps = per_axis(spacing, D, "spacing")
    is_periodic = per_axis(periodic, D, "periodic") != 0
    if not np.all(np.isfinite(steps) & (steps > 0)):
        raise ValueError(f"spacing is {steps}. Give finite, positive distances.")
    variances = check_variances(sample_cov, slopes)
    known, known_var = check_heights(values, value_var, shape)
    has_data = _pixels_with_slopes(slopes, stencil, is_periodic) & inside
    if not has_data.any():
        raise ValueError("grads holds no measured slope: all are NaN or masked. Check mask.")
    if known is not None:
        has_data |= ~np.isnan(known)

    # An empty margin around the data must not affect the result, so it is cropped for the fit.
    box = _bounding_box(has_data, is_periodic)
    data = _as_measurements(slopes, variances, known, known_var, steps, has_data, box)
    zeros = "auto" if mask is None else "data"
    settings = Settings(stencil=stencil, zeros=zeros)
    results = _fit_pixels(data, has_data[box], steps, is_periodic, settings, return_std)
    margins = [(kept.start, count - kept.stop) for kept, count in zip(box, shape, strict=True)]
    if np.any(margins):
        results = [np.pad(image, margins, constant_values=np.nan) for image in results]
    return (results[0], results[1]) if return_std else results[0]


def _fit_pixels(
    data: Measurements,
    has_data: Mask,
    steps: Array,
    is_periodic: Mask,
    settings: Settings,
    return_std: bool,
) -> list[Array]:
    """Return a list of the image of heights and, if `return_std`, the image of their errors.

    `data` has one row for each pixel that the image `has_data` marks. Other pixels are NaN.
    """
    cells = np.array(has_data.shape) - 1 + is_periodic
    settings = replace(
        settings,
        boundary=np.where(is_periodic, "periodic", "free").tolist(),
        bounds=np.c_[np.zeros(len(cells)), cells * steps],
        reference_point=data.X[0],
    )
    fitted = fit_surface(data, settings)
    warn_all(as_warnings(fitted.findings))
    if fitted.ignored_rows is not None:
        # A pixel whose slopes were ignored keeps a height only if its height was measured.
        ignored = fitted.ignored_rows
        has_data = has_data.copy()
        has_data[has_data] = ~ignored if data.values is None else ~ignored | ~np.isnan(data.values)
    surface = fitted.surface
    # These are the coordinates of the pixels along each axis, scaled to the unit box.
    lines = [np.arange(n) / count for n, count in zip(has_data.shape, cells, strict=True)]
    heights = surface.space.on_lattice(surface.coef, lines)
    if data.has_values:
        heights += surface.offset
    else:
        heights -= heights.mean() if has_data.all() else heights[has_data].mean()
    heights[~has_data] = np.nan
    if not return_std:
        return [heights]
    std = np.full(has_data.shape, np.nan)
    points = Derivative.on_lattice(lines, np.flatnonzero(has_data))
    # Without known heights, each height is reported relative to the mean, and so is its error.
    reported = points if data.has_values else Difference(LatticeMean(lines, has_data), points)
    std[has_data] = np.sqrt(surface.variance(reported))
    return [heights, std]


def _pixels_with_slopes(slopes: list[Array], stencil: str, is_periodic: Mask) -> Mask:
    """Mark the pixels that have a slope, or lie at the far end of a measured difference."""
    measured = [~np.isnan(slope) for slope in slopes]
    has_data = np.any(measured, axis=0)
    shift = {"forward": 1, "fried": 1, "backward": -1}.get(stencil, 0)
    for d in range(len(slopes) if shift else 0):
        moved = np.roll(has_data if stencil == "fried" else measured[d], shift, d)
        # What np.roll carried around the edge counts only on a periodic axis.
        np.moveaxis(moved, d, 0)[min(shift, 0)] &= is_periodic[d]
        has_data |= moved
    return has_data


def _bounding_box(has_data: Mask, is_periodic: Mask) -> tuple[slice, ...]:
    """Return a slice for each axis, so that the box holds all pixels with data.

    The box is at least two pixels wide, and a periodic axis is never cropped.
    """
    box = []
    for d, count in enumerate(has_data.shape):
        other_axes = tuple(e for e in range(has_data.ndim) if e != d)
        used = np.flatnonzero(has_data.any(axis=other_axes))
        first = min(int(used[0]), count - 2)
        last = max(int(used[-1]), first + 1)
        box.append(slice(0, count) if is_periodic[d] else slice(first, last + 1))
    return tuple(box)


def _as_measurements(
    slopes: list[Array],
    variances: list[Array] | None,
    known: Array | None,
    known_var: Array | None,
    steps: Array,
    has_data: Mask,
    box: tuple[slice, ...],
) -> Measurements:
    """Return one row for each pixel that has data, with coordinates from the corner of the box."""
    kept = has_data[box]
    all_kept = kept.all()

    def columns(images: Sequence[Array]) -> Array:
        """Return a (kept pixels, images) table. Each image is broadcast to the whole grid."""
        table = np.empty((len(images), np.count_nonzero(kept)))
        for row, image in zip(table, images, strict=True):
            cropped = np.broadcast_to(image, has_data.shape)[box]
            if all_kept:
                row.reshape(kept.shape)[...] = cropped
            else:
                row[:] = cropped[kept]
        return table.T

    axes = zip(has_data.shape, box, steps, strict=True)
    coordinates = [(np.arange(n) - crop.start) * step for n, crop, step in axes]
    X = columns(np.ix_(*coordinates))
    cov = None
    if variances is not None:
        per_pixel = any(map(np.ndim, variances))
        cov = columns(variances) if per_pixel else np.broadcast_to(np.array(variances), X.shape)
    data = Measurements(X, columns(slopes), cov)
    if known is None:
        return data
    value_var = None if known_var is None else columns([known_var])[:, 0]
    values, value_var = check_values(columns([known])[:, 0], value_var, len(X))
    return replace(data, values=values, value_var=value_var)
