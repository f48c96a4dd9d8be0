"""When the sparse solver can make a fit, when it should, and when its fit is enough."""

import numpy as np

from ..._observations.observations import Observations
from ..banded.refinement import MOST_WORK
from ..plan import MOST_BANDED_AXES, Plan
from ..protocol import Fit

# On three axes, more observations than this call for more nodes than a band matrix holds.
_MANY_OBSERVATIONS = 30_000
# With nodes given on some axes, a full spline needs this many cells on the others to be of use.
_USEFUL_CELLS = 4
# It is out of reach if that takes this many times the work that automatic nodes may use.
_OUT_OF_REACH = 100
# A dispersion above this, by absolute errors, may mean that terms are missing.
_POOR_DISPERSION = 1.2
# So may a gradient field in the residuals, with this much χ² for each degree of freedom of the fit.
# Less than that is small beside the error that the noise causes.
_MISSED = 0.25
# A product kernel is tried beyond this dispersion, or without absolute errors if the residuals
# exceed this share of the RMS slope. Below these, it was never seen to win.
_RIVAL_DISPERSION, _RIVAL_RESIDUALS = 1.3, 0.003


def refusal(obs: Observations, plan: Plan) -> str | None:
    """Return why the sparse solver cannot make this fit, or None if it can."""
    return None if plan.chooses_smoothing else "it needs smoothing='auto'"


def suits(obs: Observations, plan: Plan) -> bool:
    """Return whether the axes or the observations are too many for a full spline."""
    D = len(obs.U)
    if len(plan.automatic) < D:  # Nodes that were given ask for the full spline, if it is in reach.
        work = plan.cost(plan.counts(_USEFUL_CELLS), obs).work
        return D > MOST_BANDED_AXES and work > _OUT_OF_REACH * MOST_WORK
    return D >= MOST_BANDED_AXES or (D == 3 and obs.count > _MANY_OBSERVATIONS)


def suffices(fit: Fit) -> bool:
    """Return whether the residuals are noise, or a full spline could do no better."""
    if len(fit.obs.U) > MOST_BANDED_AXES:
        return True
    absolute = [group.absolute for group in fit.obs.groups]
    structured = fit.periodogram is not None and fit.periodogram.missed > _MISSED * fit.edf
    return not structured and bool(np.all(fit.dispersions[absolute] < _POOR_DISPERSION))


def wants_rival(fit: Fit) -> bool:
    """Return whether a first fit leaves residuals that no stated error explains."""
    obs = fit.obs
    shares = 1 / (fit.scales * obs.mean_weights * obs.signal)
    return any(
        phi > _RIVAL_DISPERSION if group.absolute else share > _RIVAL_RESIDUALS**2
        for group, phi, share in zip(obs.groups, fit.dispersions, shares, strict=True)
        if group.measures_slopes
    )
