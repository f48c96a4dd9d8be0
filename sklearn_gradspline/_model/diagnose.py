"""Step 7: all that is to be said of the surface that will be returned."""

from collections.abc import Callable

import numpy as np

from .._checks.mistakes import not_a_gradient
from .._checks.signal import too_little_signal
from .._checks.stated_errors import faults_of_errors, is_poor
from .._checks.values import values_against_slopes
from .._inputs.measurements import Measurements
from .._observations.observations import Observations
from .._runtime.findings import Finding, finding
from .._settings.settings import Setup
from .._solvers.kinks import kink_finding
from .._surface.surface import Surface
from .average import Average

# From this probability on, noise that neighbours share is mentioned beside a best fit without it.
_IN_DOUBT = 0.1
_NOISE_OR_SIGNAL = (
    "The slopes wiggle, and the data cannot tell whether that is structure, or noise that is "
    "correlated between neighbours. The error bars allow for both. Replicas from independent runs "
    "would settle it."
)
_LACK_OF_FIT = (
    "In places the slope changes faster than the points can show, or the noise has long tails. "
    "The lack of fit there was added to the error bars."
)


def diagnose(
    mean: Average,
    data: Measurements,
    obs: Observations,
    setup: Setup,
    fit_slopes_alone: Callable[[], Surface | None],
) -> list[Finding]:
    """Return the findings, apart from the outliers, whose rows are named after the reductions."""
    fit = mean.fit
    poor = not setup.tests_noise and obs.main_group.absolute and is_poor(mean.chi2, mean.dof)
    # A mistake in the input explains the rest, which would only distract from it.
    mistakes = not_a_gradient(fit, obs, poor, data, setup.domain, setup.settings.names)
    if mistakes := mistakes or values_against_slopes(fit, obs, fit_slopes_alone):
        return [*fit.findings(), *mistakes]
    found = [*fit.findings(), *too_little_signal(fit, obs), *_corrections(mean, setup)]
    if mean.mismatch is not None:
        return [*found, mean.mismatch.finding]
    return found + faults_of_errors(fit, obs, mean.chi2, mean.dof, setup.tests_noise)


def _corrections(mean: Average, setup: Setup) -> list[Finding]:
    """Say what the fit has allowed for."""
    fit, domain = mean.fit, setup.domain
    found = []
    for kink in fit.kinks:
        position = float(domain.from_unit(np.array(kink.position), kink.axis))
        found.append(kink_finding(kink.axis, position, float(kink.spread * domain.span[kink.axis])))
    for term in mean.noise.terms.values():
        found += term.findings(fit, domain)
    decided = mean.noise.autocorrelation.lengths(domain).any()
    if len(domain.span) == 1 and mean.autocorrelated > _IN_DOUBT and not decided:
        found.append(finding("noise_or_signal", _NOISE_OR_SIGNAL, probability=mean.autocorrelated))
    if mean.lacks_fit:
        found.append(finding("lack_of_fit", _LACK_OF_FIT))
    if mean.pieces is not None:
        found.append(mean.pieces.finding(domain))
    return found
