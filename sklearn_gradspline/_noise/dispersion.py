"""The dispersion φ: one factor on all variances of a group of observations.

The solver estimates φ with the smoothing. This term holds what is assumed of it where the errors
are absolute: either φ = 1, or φ > 1 because the stated errors are too small.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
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

NOT_A_GRADIENT = (
    "Otherwise the field may not be a gradient: check the units of its columns, and any period."
)
# -2 log of the prior odds that absolute errors are too small. It is tuned on simulated data, so
# that right errors are widened in about one fit in a hundred.
_PENALTY = 8.0
# The same, where the user has said to take the errors as stated.
_PENALTY_IF_STATED = 20.0
# φ = 1 is not tried if it must raise the criterion by more than this, which is ten times what
# would rule a candidate out.
_HOPELESS = 140.0
# A spline is taken to absorb the excess χ² of at most this many observations per coefficient.
_ABSORBED = 3
#: A dispersion below this widens the errors by under 1%, and counts as none.
NEGLIGIBLE_DISPERSION = 1.02
# A dispersion below this is not worth a warning.
_WORTH_SAYING = 1.1
# Errors that are more than this many times too small point to a mistake in the input.
_MOST_WIDENING = 4.0


@dataclass(frozen=True, eq=False)
class Dispersion(NoiseTerm):
    """Whether absolute errors may be too small."""

    proposes_for_all = True

    may_widen: bool
    #: Whether the error bars are widened too. If not, φ only keeps noise from passing for signal.
    reported: bool

    def penalty(self, fit: Fit, loo: LeaveOneOut | None, noise: "NoiseModel") -> float:
        """Return the prior's penalty, if the fit has widened absolute errors."""
        if not self.hypothesis(fit):
            return 0.0
        return _PENALTY if self.reported else _PENALTY_IF_STATED

    def hypothesis(self, fit: Fit) -> bool:
        """Return whether the fit has widened absolute errors."""
        return _widening(fit) > NEGLIGIBLE_DISPERSION

    def proposals(
        self,
        fit: Fit,
        obs: Observations,
        loo: LeaveOneOut | None,
        noise: "NoiseModel",
        solve: Solve,
    ) -> Iterator[Proposal]:
        """Yield the same model with the errors as stated, unless that is hopeless."""
        phi = _widening(fit)
        least_rise = (phi - 1 - np.log(phi)) * (obs.count - _ABSORBED * fit.space.size)
        if self.hypothesis(fit) and least_rise <= _HOPELESS:
            stated = replace(noise, dispersion=replace(self, may_widen=False))
            yield Proposal("errors as stated", stated, as_stated(fit), iterates=False)

    def findings(self, fit: Fit, domain: Domain) -> list[Finding]:
        """Say by how much the errors of the slopes, and of any values, were widened."""
        return [
            _widened(group.measures_slopes, float(np.sqrt(phi)))
            for group, phi in zip(fit.obs.groups, fit.dispersions, strict=True)
            if self.reported and group.level == "at least" and phi > _WORTH_SAYING
        ]


def _widening(fit: Fit) -> float:
    """Return the largest dispersion of the groups whose absolute errors may be too small."""
    bounded = [group.level == "at least" for group in fit.obs.groups]
    return float(fit.dispersions[bounded].max(initial=1.0))


def _widened(of_slopes: bool, factor: float) -> Finding:
    message = f"The errors of the values were too small, and were widened {factor:.3g} times."
    if of_slopes:
        message = (
            "The errors were too small for the scatter (χ²/dof), and were widened "
            f"{factor:.3g} times. If sample_cov holds only relative weights, set "
            f"absolute_sigma=False. {NOT_A_GRADIENT}"
        )
    found = finding("errors_widened", message, factor=factor)
    if factor <= _MOST_WIDENING or not of_slopes:
        return found
    advice = (
        "That is too much to correct with confidence. Check kT, and that the errors are standard "
        "errors that allow for autocorrelation."
    )
    return found._replace(severity=DOUBTFUL, message=f"{message} {advice}")
