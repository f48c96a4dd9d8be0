"""The dispersion φ: one factor on all variances of a group of observations.

The solver estimates φ with the smoothing. This term holds what is assumed of it where the errors
are absolute: either φ = 1, or φ > 1 because the stated errors are too small. The *criterion* that
compares the two is -2 log of the posterior probability.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from .._inputs.domain import Domain
from .._observations.observations import Observations
from .._runtime.findings import DOUBTFUL, Finding, finding
from .._solvers.as_stated import as_stated
from .._solvers.protocol import Fit
from .leave_one_out import LeaveOneOut
from .term import NoiseTerm, Proposal, Solve

if TYPE_CHECKING:
    from .model import NoiseModel

#: The last sentence of several findings. It follows advice on another cause of large residuals.
NOT_A_GRADIENT_ADVICE = (
    "Otherwise the slopes may not be a gradient of any surface: check the units of each column, "
    "and the period of any periodic axis."
)
# -2 log of the prior odds that absolute errors are too small. It is tuned on simulated data, so
# that correct errors are widened in about one fit in a hundred.
_PENALTY = 8.0
# -2 log of those prior odds if the user has said to take the errors as stated. It is a heuristic.
_PENALTY_IF_STATED = 20.0
# To save a fit, φ = 1 is not tried if it must raise the criterion by more than this, which is ten
# times what would rule a candidate out.
_MOST_CRITERION_RISE = 140.0
# In that bound, the spline is taken to absorb the excess χ² of at most this many observations for
# each coefficient. That is 1 if the excess is spread evenly, and simulations gave up to 1.1.
_ABSORBED_PER_COEFFICIENT = 1.5
# An outlier's weight is relative to the widened noise, so at φ = 1 it would pull φ times too hard.
# Above this dispersion that is worth a fit with lower weights. A cost trade-off.
_LARGE_DISPERSION = 4.0
#: A dispersion below this widens the errors by under 1%, and counts as none.
NEGLIGIBLE_DISPERSION = 1.02
# A dispersion below this widens the errors by under 5%, and is not reported.
_REPORTED_DISPERSION = 1.1
# Errors that are more than this many times too small point to a mistake in the input, so the
# finding is then doubtful. The limit is chosen by judgement.
_MOST_WIDENING = 4.0


@dataclass(frozen=True, eq=False)
class Dispersion(NoiseTerm):
    """Whether absolute errors may be too small."""

    proposes_for_all = True

    may_widen: bool  #: Whether the solver may estimate φ > 1 for absolute errors.
    #: Whether the error bars are widened too. If not, φ only keeps noise from being fitted as
    #: signal when the smoothing is chosen.
    reported: bool

    def penalty(self, fit: Fit, loo: LeaveOneOut | None, noise: "NoiseModel") -> float:
        """Return the prior's penalty, if the fit has widened absolute errors."""
        if not self.hypothesis(fit):
            return 0.0
        return _PENALTY if self.reported else _PENALTY_IF_STATED

    def hypothesis(self, fit: Fit) -> bool:
        """Return whether the fit has widened absolute errors."""
        return _largest_dispersion(fit) > NEGLIGIBLE_DISPERSION

    def proposals(
        self,
        fit: Fit,
        obs: Observations,
        loo: LeaveOneOut | None,
        noise: "NoiseModel",
        solve: Solve,
    ) -> Iterator[Proposal]:
        """Yield the same model with φ = 1, unless that is sure to be ruled out."""
        phi = _largest_dispersion(fit)
        # Setting φ = 1 raises -2 log likelihood by φ - 1 - log φ for each residual.
        residuals = obs.count - _ABSORBED_PER_COEFFICIENT * fit.space.size
        least_rise = (phi - 1 - np.log(phi)) * residuals
        is_ruled_out = fit.has_full_likelihood and least_rise > _MOST_CRITERION_RISE
        if self.hypothesis(fit) and not is_ruled_out:
            stated = replace(noise, dispersion=replace(self, may_widen=False))
            if phi > _LARGE_DISPERSION and noise.outliers.likely_rows() and fit.has_full_likelihood:
                stated = replace(stated, outliers=noise.outliers.for_less_noise(phi))
                start = partial(fit.reweighted, stated.weighted(obs))
            else:
                start = partial(as_stated, fit)
            yield Proposal("errors as stated", stated, start, iterates=False)

    def findings(self, fit: Fit, domain: Domain) -> list[Finding]:
        """Report by how much the errors of the slopes, and of any values, were widened."""
        return [
            _widening_finding(group.measures_slopes, float(np.sqrt(phi)))
            for group, phi in zip(fit.obs.groups, fit.dispersions, strict=True)
            if self.reported and group.level == "at least" and phi > _REPORTED_DISPERSION
        ]


def _largest_dispersion(fit: Fit) -> float:
    """Return the largest dispersion of the groups whose absolute errors may be too small."""
    bounded = [group.level == "at least" for group in fit.obs.groups]
    return float(fit.dispersions[bounded].max(initial=1.0))


def _widening_finding(of_slopes: bool, factor: float) -> Finding:
    """Return the finding that the errors of the slopes, or else of the values, were widened."""
    if of_slopes:
        message = (
            "The errors were too small for the scatter of the slopes about the fit (χ²/dof), and "
            f"were widened {factor:.3g} times. If sample_cov holds only relative weights, set "
            f"absolute_sigma=False. {NOT_A_GRADIENT_ADVICE}"
        )
    else:
        message = (
            "The errors of the values were too small for their scatter about the fit, and were "
            f"widened {factor:.3g} times. Check those errors, and that the values and the slopes "
            "describe the same surface."
        )
    found = finding("errors_widened", message, factor=factor)
    if factor <= _MOST_WIDENING or not of_slopes:
        return found
    advice = (
        "A factor this large is too much to correct with confidence. Check that the errors are "
        "standard errors that allow for autocorrelation, and for a simulation, check kT."
    )
    return found._replace(severity=DOUBTFUL, message=f"{message} {advice}")
