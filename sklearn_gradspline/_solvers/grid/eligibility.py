"""Decide whether the grid solver applies, and whether the banded solver's fit replaces it.

These functions fill the grid solver's row in `_solvers/table.py`. Its criterion is the likelihood
of the curl alone, and cannot be compared with a spline's. So the two fits are compared by their
heights instead.
"""

from math import prod

import numpy as np

from ..._inputs.arrays import variances_of
from ..._inputs.lattice import FEWEST_SIDE
from ..._observations.observations import Observations
from ..._runtime.sampling import evenly_spaced
from ..plan import Plan
from ..protocol import Fit
from ..uncertainty import typical_variance
from .fit import GridFit
from .image import Image, require_image_memory
from .stencils import FRIED

# A correlation between the components of a slope is ignored up to this size. A heuristic.
_IGNORED_CORRELATION = 0.3
# Larger correlations are ignored too if they make up less than this share of the entries of the
# points' weight matrices. A heuristic.
_RARE_SHARE = 0.05
# The number of points from which that share is estimated. A cost trade-off.
_SAMPLE_SIZE = 2048
# The smallest share of the pixels with data that must have a measured neighbour along each axis.
# With fewer, the pixels are better taken as scattered points. A heuristic.
_MIN_LINKED_SHARE = 0.7
# The widest footprint, in pixels. It is derived: a wider box has a zero response at some wavelength
# that the grid resolves.
_WIDEST_FOOTPRINT = 2.0
# Up to this many pixels, the banded solver is tried too, on the pixels as they are. A cost
# trade-off.
_FEW_PIXELS = 2000
# The same limit for a volume whose edges may come from bad pixels. Its sides are then so short that
# a few of those affect all of it. A heuristic.
_FEW_VOXELS = 16**3
# A spline agrees with the heights if their difference has less than this share of the heights'
# standard deviation. A heuristic.
_CLOSE_SHARE = 0.02
# It also agrees if the variance of that difference is less than this many times the typical
# variance of a difference of two heights. That corresponds to two standard errors.
_WITHIN_ERRORS = 4.0


def refusal(obs: Observations, plan: Plan) -> str | None:
    """Return why the grid solver cannot make this fit, or None if it can."""
    if plan.swept:
        return "it has a node at every pixel, so there are no nodes to vary"
    default_kinds = all(
        k.degree == 3 and k.boundary != "natural" and not k.kinks for k in plan.kinds
    )
    automatic = len(plan.automatic) == len(plan.kinds) and plan.chooses_smoothing
    if not (default_kinds and automatic) or any(plan.signs):
        return (
            "it needs the default nodes, smoothing, degree and kinks, free or periodic ends, and "
            "no monotonic_cst"
        )
    probes, lattice = obs.probes, obs.lattice
    if len(obs.U) == 1 or probes.directions is not None or probes.offsets is not None:
        return "it takes slopes on two or more axes, along the same directions at every point"
    if plan.stencil == FRIED.name and len(obs.U) > 2:
        return "Fried's geometry is that of a plane"
    if lattice is None:
        return f"the points are not on an even grid of at least {FEWEST_SIDE} along each axis"
    slopes = [group for group in obs.groups if group.measures_slopes]
    components = sum(len(group.components) for group in slopes)
    if components != len(obs.U) or slopes[-1].level == "exact" or not _independent(obs):
        return "it needs every component, with variances above 0 and no strong correlations"
    widest = _WIDEST_FOOTPRINT * np.array([axis.step for axis in lattice.sites])
    if probes.widths is not None and np.any(probes.widths != np.minimum(probes.widths[0], widest)):
        return f"it needs one footprint for all points, of at most {_WIDEST_FOOTPRINT:g} pixels"
    require_image_memory(lattice.shape)
    count = sum(group.count for group in slopes)
    if count < len(obs.U) * prod(lattice.shape) and not _well_linked(Image.of(obs)):
        return "too few of the points have neighbours on the grid"
    return None


def _well_linked(image: Image) -> bool:
    """Return whether most measured slopes have a measured neighbour along their own axis."""
    required = _MIN_LINKED_SHARE * np.count_nonzero(image.has_data)
    links = (measured & np.roll(measured, 1, d) for d, measured in enumerate(image.measured or []))
    return all(np.count_nonzero(linked) > required for linked in links)


def _independent(obs: Observations) -> bool:
    """Return whether the errors of the slopes may be taken as uncorrelated."""
    weights = obs.main_group.weights
    if weights.ndim != 3:
        return weights.ndim == 2
    blocks = weights[evenly_spaced(len(weights), _SAMPLE_SIZE)]
    roots = np.sqrt(variances_of(blocks))
    bounds = (_IGNORED_CORRELATION + np.eye(roots.shape[1])) * roots[:, :, None] * roots[:, None]
    return bool(np.mean(np.abs(blocks) > bounds) < _RARE_SHARE)


def suffices(fit: Fit, has_outliers: bool) -> bool:
    """Return whether the grid fit is final, so that the banded solver need not be tried too."""
    assert isinstance(fit, GridFit)
    if not fit.grid.steps.stencil.centred:  # No other solver models one-sided differences.
        return True
    if fit.lattice.thin:
        return False
    # A long edge without outliers is a real feature. A spline would take seconds to fit it, and
    # would be no more accurate.
    is_feature = fit.grid.has_long_edges and not has_outliers
    is_spoilt_volume = len(fit.obs.U) > 2 and fit.grid.has_edges and not is_feature
    few = _FEW_VOXELS if is_spoilt_volume else _FEW_PIXELS
    return bool(np.count_nonzero(fit.obs.measured_points()) > few)


def is_replaced_by(pixels: Fit, spline: Fit) -> bool:
    """Return whether the spline fit should replace the grid fit, `pixels`.

    It should if their heights agree, since it is then the smoother of two correct fits. The
    residual slopes cannot decide that: at a rim or a cliff, a spline can match every slope and
    still have wrong heights between them.
    """
    if _agrees(pixels, spline):
        return True
    if spline.obs.autocorrelated and not pixels.obs.autocorrelated:
        # The curl of the pixels shows no autocorrelation, so the spline has mistaken its own lack
        # of fit for it. Under weights that are widened so much, any heights would agree.
        return False
    # With few pixels, the grid fit may have missed outliers that the spline fit found. So it is
    # compared again under the spline's weights.
    return _agrees(pixels.reweighted(spline.obs), spline)


def _agrees(pixels: Fit, spline: Fit) -> bool:
    """Return whether a spline matches the least-squares heights, up to a constant."""
    assert isinstance(pixels, GridFit)
    has_data, heights = pixels.grid.image.has_data, pixels.grid.heights.image
    on_pixels = spline.space.on_lattice(spline.coef, pixels.lattice.lines())
    difference = np.std((on_pixels - heights)[has_data])
    close = bool(difference < _CLOSE_SHARE * np.std(heights[has_data]))
    if pixels.grid.has_edges:
        return spline.resolved and close
    # The heights of a long strip span so much that a small share of that is still a large error.
    close &= not pixels.lattice.thin
    if close:
        return True
    return difference**2 < _WITHIN_ERRORS * typical_variance(pixels.uncertainty(), pixels.obs)
