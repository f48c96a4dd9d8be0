"""The finding that the points are too few for a surface of so many axes."""

import numpy as np

from ..._runtime.findings import Finding, finding
from ..._spline.functionals import Derivative, Difference
from ..protocol import Fit

# The user is warned once the error is this share of the surface's spread.
_VAGUE = 0.3
# Both are measured on this many pairs of places.
_PAIRS = 64


def too_few_points(fit: Fit) -> list[Finding]:
    """Compare the error of differences with their size, at places that are spread as the data."""
    D, n = fit.obs.U.shape
    rows = np.random.default_rng(0).integers(n, size=(2, D, _PAIRS))
    ends = np.take_along_axis(np.sort(fit.obs.U)[None], rows, 2)
    steps = Difference(Derivative.along(ends[0]), Derivative.along(ends[1]))
    variance = sum(source.variance(steps).mean() for source in fit.uncertainty())
    signal = np.mean(steps.apply(fit.space, fit.coef) ** 2)
    share = float(np.sqrt(variance / (signal + variance + 1e-300)))
    if share <= _VAGUE:
        return []
    message = (
        f"{n} points are too few, or too noisy, to show a surface of {D} axes: its error is "
        f"{share:.0%} of its spread. Add points, or drop axes that feature_importances_ "
        "finds idle."
    )
    return [finding("too_few_points", message, error_share=share)]
