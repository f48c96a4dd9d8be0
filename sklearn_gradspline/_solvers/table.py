"""The table of solvers: which can fit the data, and in what order they are tried.

======  ========================================  =============================================
Solver  Is tried first if                         Is tried after another if
======  ========================================  =============================================
grid    the points are the pixels of a slope map  never
sparse  a full spline would cost too much         never
banded  no other solver is                        the grid is small; or the sparse fit leaves
                                                  more than noise, on at most four axes
======  ========================================  =============================================

On few points the sparse solver has a second prior, a Gaussian process with a product kernel. It is
tried if the residuals of the first sparse fit are more than noise.

Fits are compared by their criteria, -2 log of the marginal likelihood. The grid solver's criterion
is the likelihood of the curl alone, and cannot be compared with a spline's, so its row has a test
of its own.
"""

from collections.abc import Callable
from dataclasses import dataclass

from .._observations.observations import Observations
from .banded import fit as banded
from .grid import eligibility as on_grid
from .grid import fit as grid
from .grid.stencils import STENCILS
from .kernel import fit as kernel
from .plan import Plan
from .protocol import Fit
from .sparse import eligibility as on_sparse
from .sparse import fit as sparse

# The values of `stencil` that every solver accepts. The others name finite differences of pixels.
_DERIVATIVE_STENCILS = ("auto", "derivative")


@dataclass(frozen=True)
class Solver:
    """One row of the table."""

    name: str
    fit: Callable[[Observations, Plan], Fit]
    #: Returns the reason why the solver cannot make a fit, or None if it can.
    refusal: Callable[[Observations, Plan], str | None]
    #: Returns whether the solver is a good choice for data that it can fit. If none is, all that
    #: can fit the data are tried.
    suits: Callable[[Observations, Plan], bool] = lambda obs, plan: True
    #: Returns whether one of its fits is good enough that later rows need not be tried. The
    #: second argument says whether that fit has outliers.
    suffices: Callable[[Fit, bool], bool] = lambda fit, has_outliers: True
    #: Returns whether a later row's fit is to replace this solver's. If None, the criteria decide.
    is_replaced_by: Callable[[Fit, Fit], bool] | None = None
    least_weight: float = Fit.least_weight  #: The `least_weight` of its fits.
    takes_differences: bool = False  #: Whether its slopes may be finite differences of pixels.
    #: The same solver with another kind of prior. The two are compared by their first fits.
    second_prior: "Solver | None" = None
    #: Returns whether a first fit leaves enough unexplained for `second_prior` to be tried.
    needs_second_prior: Callable[[Fit], bool] = lambda fit: False
    description: str = "first fit"  #: The name of its first fit in `candidates_`.


#: The solvers, in the order in which they are tried.
TABLE = (
    Solver(
        "grid",
        grid.fit_grid,
        on_grid.refusal,
        suffices=on_grid.suffices,
        is_replaced_by=on_grid.is_replaced_by,
        least_weight=grid.GridFit.least_weight,
        takes_differences=True,
    ),
    Solver(
        "sparse",
        sparse.fit_sparse,
        on_sparse.refusal,
        on_sparse.suits,
        lambda fit, has_outliers: on_sparse.suffices(fit),
        second_prior=Solver(
            "sparse", kernel.fit_kernel, kernel.refusal, description="a product kernel"
        ),
        needs_second_prior=on_sparse.needs_second_prior,
    ),
    Solver("banded", banded.fit_banded, banded.refusal),
)
#: The values of the parameter `solver`, apart from "auto".
NAMES = tuple(sorted(solver.name for solver in TABLE))
#: The values of the parameter `stencil`.
STENCIL_NAMES = ("auto", *STENCILS)


def _refusal(solver: Solver, obs: Observations, plan: Plan) -> str | None:
    """Return the reason why the solver cannot make this fit, or None if it can."""
    if not solver.takes_differences and plan.stencil not in _DERIVATIVE_STENCILS:
        return f"it takes derivatives, and not stencil={plan.stencil!r}"
    return solver.refusal(obs, plan)


def select(obs: Observations, plan: Plan) -> list[Solver]:
    """Return the solvers to try, in order. Raises `ValueError` with the reasons if none can."""
    requested = [solver for solver in TABLE if plan.solver in ("auto", solver.name)]
    reasons = {solver.name: _refusal(solver, obs, plan) for solver in requested}
    eligible = [solver for solver in requested if reasons[solver.name] is None]
    if eligible:
        return [solver for solver in eligible if solver.suits(obs, plan)] or eligible
    if plan.solver != "auto":
        raise ValueError(
            f"solver={plan.solver!r} cannot make this fit: {reasons[plan.solver]}. "
            "Set solver='auto'."
        )
    if plan.stencil not in _DERIVATIVE_STENCILS:
        raise ValueError(
            f"stencil={plan.stencil!r} needs the grid solver, which cannot make this fit: "
            f"{reasons['grid']}. Correct that, or move X to the middle of each difference."
        )
    raise ValueError(
        f"X has {len(obs.U)} axes, which only the sparse solver can take, and {reasons['sparse']}. "
        "Leave that parameter at its default, or fit fewer axes."
    )
