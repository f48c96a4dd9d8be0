"""Warnings about a finished fit."""

from scipy import stats

from .._solver.residuals import residuals_are_correlated
from .._solver.result import Fit
from .._solver.tuning import POOR_FIT
from .._warn import warn
from ..exceptions import PoorFitWarning, ResolutionWarning

_NOT_A_GRADIENT = (
    "Otherwise the field may not be a gradient: check the signs, units and order of its columns, "
    "and any period."
)


def diagnose(fit: Fit, dof: float, check_residuals: bool) -> None:
    """Warn of each reason not to trust the error bars."""
    if not fit.resolved:
        warn(
            f"The automatic nodes stopped at {list(fit.solution.space.layout.cost.counts)} for "
            "reasons of cost, and the data may hold finer detail, which the errors leave out. Set "
            "n_nodes or nodes yourself, or fit a smaller region or fewer axes.",
            ResolutionWarning,
        )
    if _is_poor(fit.chi2[1], dof):
        warn_if_poor(fit.chi2[1], dof)
    elif _exact_data_scatter(fit):
        warn(
            "sample_cov is zero or singular, which makes some observations exact, but they scatter "
            "like the rest, so the error bars may be too small. If it was estimated from few "
            "samples, pass those as replicas instead.",
            PoorFitWarning,
        )
    elif check_residuals and residuals_are_correlated(fit.solution):
        warn(
            "The residuals of neighbouring points are strongly correlated, so they are not "
            "independent noise and the error bars are too small. Use more nodes; or, if the errors "
            f"are correlated, pass replicas or a full sample_cov. {_NOT_A_GRADIENT}",
            PoorFitWarning,
        )


def warn_if_poor(chi2: float, dof: float) -> None:
    """Warn if χ²/dof is far too large, and not by chance."""
    if _is_poor(chi2, dof):
        warn(
            f"χ²/dof is {chi2 / dof:.3g} (χ² = {chi2:.4g}, dof = {dof:.4g}), so the error bars are "
            "too small. If the errors in sample_cov are too small, set absolute_sigma=False. If "
            f"the spline is too stiff, use more nodes and boundary='free'. {_NOT_A_GRADIENT}",
            PoorFitWarning,
        )


def _is_poor(chi2: float, dof: float) -> bool:
    return bool(dof > 0 and chi2 > POOR_FIT * dof and stats.chi2.sf(chi2, max(dof, 1.0)) < 1e-4)


def _exact_data_scatter(fit: Fit) -> bool:
    """Whether exact gradients ended with errors over a third of those of the noisy ones."""
    groups, scales = fit.solution.obs.groups, fit.solution.tuning.scales
    return any(
        group.noise == "exact" and bool(group.components) and scale < 10 * scales[0]
        for group, scale in zip(groups[1:], scales[1:], strict=True)
    )
