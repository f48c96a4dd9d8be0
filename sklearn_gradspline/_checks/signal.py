"""Whether the data show anything. Residuals look like noise if the rows were shuffled, too."""

import numpy as np
from scipy import stats

from .._observations.observations import Observations
from .._runtime.findings import Finding, finding
from .._solvers.protocol import Fit, resolution
from .._typing import Array

# The smoothing leaves a straight slope along each axis free. With fewer observations than this
# beyond those, nothing is left to tell the noise from.
_FEWEST_SPARE = 3
# The fit must beat a constant gradient by an F test at this level. The level is strict because the
# smoothing was tuned on the same data.
_P_VALUE = 1e-3
# If the fit explains less than this share of the slopes' variance, the level is squared.
_LITTLE = 0.25
# With fewer slopes than this the test has too little power for its failure to mean anything.
_FEWEST_TESTED = 20
# With a larger kurtosis than this, the slopes are too far from Gaussian for the test.
_KURTOSIS = 12.0


def too_little_signal(fit: Fit, obs: Observations) -> list[Finding]:
    """Return a finding if the noise had to be estimated, and nothing vouches for the estimate."""
    if obs.main_group.level not in ("unknown", "relative") or obs.deviations is not None:
        return []
    if fit.noiseless:
        return []
    if obs.count - 2 * len(obs.U) < _FEWEST_SPARE:
        message = (
            f"{obs.count} observations without errors are too few to tell noise from curvature, so "
            "the error bars rest on the prior and nothing tests the fit. Pass sample_cov, or add "
            "points."
        )
        return [finding("too_few_points", message, observations=obs.count)]
    if obs.count < _FEWEST_TESTED or obs.probes.directions is not None or _beats_a_plane(fit):
        return []
    message = (
        "The slopes hardly depend on the place, so nearly all their variation was "
        "taken for noise, and the surface is little more than a plane. Check that row i of y is "
        "the gradient at row i of X: an array of shape (D, n) must be transposed, not reshaped. If "
        "the surface is a plane, pass sample_cov to confirm it."
    )
    return [finding("no_signal", message)]


def _beats_a_plane(fit: Fit) -> bool:
    """Return whether the fit explains more of the slopes than their mean, or both are exact."""
    slopes = fit.obs.kinds[0]
    weights, targets = fit.obs.precisions(slice(None), fit.scales)[slopes], fit.obs.targets[slopes]
    sums = [_sums_of_squares(*each) for each in zip(weights, targets, fit.fitted, strict=False)]
    of_plane, fourth_powers, of_fit = np.sum(sums, axis=0)
    if np.count_nonzero(weights) * fourth_powers > _KURTOSIS * of_plane**2:
        return True  # A few huge slopes, as at a cliff, decide the sums. Other findings name those.
    if of_plane < resolution(fit.obs) * weights.sum():
        return True
    if of_fit < of_plane / 2:
        return True
    extra = max(fit.edf - len(targets), 1.0)
    left = max(np.count_nonzero(weights) - fit.edf, 1.0)
    ratio = (of_plane - of_fit) / extra / max(of_fit / left, 1e-300)
    return bool(
        stats.f.sf(ratio, extra, left)
        < (_P_VALUE if of_fit < (1 - _LITTLE) * of_plane else _P_VALUE**2)
    )


def _sums_of_squares(weights: Array, slopes: Array, fitted: Array) -> tuple[float, float, float]:
    """Return one component's χ² about its mean, the sum of its terms squared, and the fit's χ²."""
    squares = (slopes - weights @ slopes / max(weights.sum(), 1e-300)) ** 2
    squares *= weights
    of_plane, fourth_powers = float(squares.sum()), float(squares @ squares)
    np.subtract(slopes, fitted, out=squares)  # A large map has no room for another array.
    return of_plane, fourth_powers, np.einsum("i,i,i", weights, squares, squares)
