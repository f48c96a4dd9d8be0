"""The warnings about a finished fit."""

from collections.abc import Sequence

from scipy import stats

from .._inputs.domain import Domain
from .._inputs.measurements import Measurements
from .._inputs.names import Names
from .._select.choice import Choice
from .._select.leftovers import residuals_are_correlated
from .._select.weights import POOR_FIT
from ..exceptions import PoorFitWarning, ResolutionWarning
from .mistakes import name_mistake
from .trapezoid import disagreement_with_paths

NOT_A_GRADIENT = (
    "Otherwise the field may not be a gradient: check the units of its columns, and any period."
)
_CHANCE = 1e-4  # a χ² that is less likely than this is no accident
_TOO_GOOD = 0.1  # χ²/dof at which the errors are over three times too large
_EXACT = 1e-5  # χ²/dof below which the data have no noise at all, as in a test
# Exact slopes that weigh less than this many noisy ones have errors over a third of theirs.
_BARELY_EXACT = 10


def diagnose(choice: Choice, data: Measurements, domain: Domain, names: Names) -> list[Warning]:
    """Return each reason not to trust a fit that took its errors as they were given."""
    findings = doubts_about_nodes(choice)
    # Replicas carry correlations between points, and stated errors leave χ² to show a misfit.
    estimated = data.replicas is None and choice.solution.obs.main_group.noise != "stated"
    chi2, dof = choice.chi2_scaled, choice.dof
    poor = is_poor(chi2, dof)
    correlated = not poor and estimated and residuals_are_correlated(choice.solution)
    if (poor or correlated) and (mistake := name_mistake(data, domain, names)):
        return [*findings, PoorFitWarning(mistake)]
    if poor:
        message = (
            f"{describe_chi2(chi2, dof)}, so the error bars are too small. If the errors in "
            "sample_cov are too small, set absolute_sigma=False. If the spline is too stiff, use "
            f"more nodes and boundary='free'. {NOT_A_GRADIENT}"
        )
        return [*findings, PoorFitWarning(message)]
    if correlated:
        message = (
            "The residuals of neighbouring points are strongly correlated, so they are not "
            "independent noise and the error bars are too small. Use more nodes; or, if the errors "
            f"are correlated, pass replicas or a full sample_cov. {NOT_A_GRADIENT}"
        )
        return [*findings, PoorFitWarning(message)]
    return findings + doubts_about_errors(choice)


def doubts_about_nodes(choice: Choice) -> list[Warning]:
    """Return the signs that the spline misses something, or makes something up."""
    findings: list[Warning] = []
    if not choice.resolved:
        findings.append(unresolved(choice.solution.space.layout.cost.counts))
    if message := disagreement_with_paths(choice):
        findings.append(PoorFitWarning(message))
    return findings


def unresolved(counts: Sequence[int]) -> Warning:
    """Return the warning that the automatic nodes ran out of room."""
    return ResolutionWarning(
        f"The automatic nodes stopped at {list(counts)} for reasons of cost, and the data may hold "
        "finer detail, which the errors leave out. Set n_nodes or nodes yourself, or fit a smaller "
        "region or fewer axes."
    )


def doubts_about_errors(choice: Choice) -> list[Warning]:
    """Return the faults in the stated errors that a fit does not correct."""
    if _exact_data_scatter(choice):
        message = (
            "sample_cov is zero or singular, which makes some observations exact, but they scatter "
            "like the rest, so the error bars may be too small. If it was estimated from few "
            "samples, pass those as replicas instead."
        )
        return [PoorFitWarning(message)]
    obs = choice.solution.obs
    if obs.main_group.noise != "stated" or obs.shifts is not None:
        return []
    findings = far_too_large(choice.chi2_scaled, choice.dof)
    # Smooth residuals are those of data without noise, as in a trial on a known function.
    return [] if findings and residuals_are_correlated(choice.solution, 0.0) else findings


def far_too_large(chi2: float, dof: float) -> list[Warning]:
    """Return a warning if χ²/dof is far too small, and not by chance."""
    if not (_EXACT * dof < chi2 < _TOO_GOOD * dof and stats.chi2.cdf(chi2, dof) < _CHANCE**2):
        return []
    message = (
        f"{describe_chi2(chi2, dof)}, so the stated errors are about {(dof / chi2) ** 0.5:.2g} "
        "times too large, and the surface may be too smooth. sample_cov takes variances of the "
        "means: not standard errors, nor variances of single samples. If it holds relative "
        "weights, set absolute_sigma=False. If the points share their noise, pass replicas or a "
        "full sample_cov."
    )
    return [PoorFitWarning(message)]


def describe_chi2(chi2: float, dof: float) -> str:
    """Put χ² into words."""
    return f"χ²/dof is {chi2 / dof:.3g} (χ² = {chi2:.4g}, dof = {dof:.4g})"


def is_poor(chi2: float, dof: float) -> bool:
    """Whether χ²/dof is far too large, and not by chance."""
    return bool(dof > 0 and chi2 > POOR_FIT * dof and stats.chi2.sf(chi2, max(dof, 1.0)) < _CHANCE)


def _exact_data_scatter(choice: Choice) -> bool:
    groups, scales = choice.solution.obs.groups, choice.solution.tuning.scales
    return any(
        group.noise == "exact" and group.measures_slopes and scale < _BARELY_EXACT * scales[0]
        for group, scale in zip(groups[1:], scales[1:], strict=True)
    )
