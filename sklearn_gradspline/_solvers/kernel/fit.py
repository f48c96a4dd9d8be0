"""The `Fit` of a product kernel: a Gaussian process on the slopes and values.

A sparse sum holds terms of a few axes each. Where many axes act at once, as in a narrow well, it
would need more terms than can be afforded. A product kernel holds them all, at a cost that grows
as the cube of the number of observations.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._observations.observations import Observations
from ..._runtime.findings import Finding
from ..._runtime.limits import fits_in_memory
from ..._runtime.threads import one_blas_thread
from ..._typing import Array, Index
from ..levels import dispersions
from ..plan import Plan
from ..protocol import Fit, Truncation
from ..sparse.evidence import PRECISION
from ..sparse.growth import first_scales
from ..sparse.left_out import UNSEEN
from ..sparse.vagueness import too_few_points
from ..trapezoid import disagreement_with_paths
from ..uncertainty import Uncertainty
from .evidence import Evidence, Iterate, first_theta
from .splines import KernelSplines

# The most partials at all points together. Their factorisation then takes a few seconds.
_MOST_PARTIALS = 4800
# The kernel is tuned on a sample of about this many: at first, and once it is worth refining.
_FIRST_PARTIALS, _TUNED_PARTIALS = 700, 1600
# A sample that leaves its fit more than this share of its degrees of freedom tells too little.
_TOO_FEW = 0.7
_MATRICES_HELD = 6
# Up to this many, a second thread would only slow the algebra down.
_SMALL = 800


def _partials(obs: Observations) -> int:
    return (len(obs.U) + obs.has_values) * obs.U.shape[1]


def refusal(obs: Observations, plan: Plan) -> str | None:
    """Return why a product kernel cannot make this fit, or None if it can."""
    if _partials(obs) > _MOST_PARTIALS or not fits_in_memory(_MATRICES_HELD * _partials(obs) ** 2):
        return "the points are too many"
    if obs.dense or not obs.probes.at_points:
        return "it needs independent measurements at points"
    smooth = all(k.degree >= 3 and k.boundary != "natural" and not k.kinks for k in plan.kinds)
    if not smooth or any(plan.signs) or plan.swept or len(plan.automatic) < len(obs.U):
        return "it chooses the shape of the spline itself"
    return None


def fit_kernel(obs: Observations, plan: Plan) -> "KernelFit":
    """Tune the kernel and the noise levels."""
    return _tuned(obs, plan, first_theta(obs, first_scales(obs)), _FIRST_PARTIALS)


def _tuned(obs: Observations, plan: Plan, start: Array, tuned_on: int) -> "KernelFit":
    sample = obs.thinned(obs.U.shape[1] * tuned_on // _partials(obs))
    with one_blas_thread(_partials(sample) <= _SMALL):
        best = Evidence(sample).tuned(start)
    if sample is not obs:
        if tuned_on < _TUNED_PARTIALS and best.edf.sum() > _TOO_FEW * sample.count:
            return _tuned(obs, plan, best.theta, _TUNED_PARTIALS)
        evidence = Evidence(obs)
        best = Iterate(evidence, evidence.within_limits(best.theta)[0])
    return KernelFit(best, plan, tuned_on)


@dataclass(eq=False)
class KernelFit(Fit):
    """The posterior under the most likely kernel. It is returned as a sparse spline."""

    solver = "sparse"

    best: Iterate
    plan: Plan
    tuned_on: int  #: The most partials in the sample on which the kernel was tuned.

    def __post_init__(self) -> None:
        self._splines = KernelSplines(self.best, list(self.plan.kinds))
        self.obs, self.space = self.best.obs, self._splines.space

    @cached_property
    def coef(self) -> Array:
        """The coefficient of each term."""
        return self._splines.coefficients(self.best.alpha)

    @cached_property
    def fitted(self) -> Array:
        """What the observations would be without noise, (channels, n)."""
        return self.best.fitted()

    @property
    def scales(self) -> Array:
        """The factors on the weights."""
        return self.best.scales

    @property
    def dispersions(self) -> Array:
        """The factors on the variances, apart from what rounding demands of absolute ones."""
        return dispersions(self.obs, self.scales, PRECISION)

    @property
    def criterion(self) -> float:
        """The marginal likelihood."""
        return self.best.criterion

    @property
    def edf(self) -> float:
        """The effective degrees of freedom."""
        return float(self.best.edf.sum())

    @property
    def costly(self) -> bool:
        """Whether another fit takes seconds."""
        return _partials(self.obs) > _TUNED_PARTIALS

    def smoothing(self) -> Array:
        """Return the smoothing that damps waves shorter than the kernel's length."""
        return (np.pi + 2 * np.sqrt(self.best.w)) ** -4

    def reweighted(self, obs: Observations) -> "KernelFit":
        """Tune again, starting from this kernel."""
        return _tuned(obs, self.plan, self.best.theta, _TUNED_PARTIALS)

    def refined(self) -> "KernelFit | None":
        """Tune on more of the points, if the first fit has used only a sample."""
        if self.tuned_on >= min(_partials(self.obs), _TUNED_PARTIALS):
            return None
        return self.reweighted(self.obs)

    def fitted_variances(self, rows: Index) -> Array:
        """Return the (channels, rows) variances of the fitted observations."""
        return self.best.fitted_variances()[:, rows]

    def respond(self, changes: Array) -> Array:
        """Return the changes of the coefficients for changes of the targets."""
        missing = len(self.obs.targets) - len(changes)
        channels = np.pad(changes, ((0, missing), (0, 0), (0, 0))).reshape(-1, changes.shape[2])
        return self._splines.coefficients(self.best.alphas(self.best.whitening @ channels))

    @cached_property
    def _posterior(self) -> Uncertainty:
        return self._splines.error([True] * len(self.obs.groups))

    def uncertainty(self, beyond_replicas: bool = False) -> list[Uncertainty]:
        """Return the posterior, or its part that is not due to the noise of the slopes."""
        if not beyond_replicas:
            return [self._posterior]
        return [self._splines.error([not group.measures_slopes for group in self.obs.groups])]

    def truncation(self) -> Truncation:
        """Allow for detail on shorter lengths than the kernel's, as a sparse sum does."""
        return Truncation(np.inf, min(UNSEEN * self.edf / self.obs.count, 1.0))

    def findings(self) -> list[Finding]:
        """Say if the points are too few to show the surface."""
        return too_few_points(self) + disagreement_with_paths(self)
