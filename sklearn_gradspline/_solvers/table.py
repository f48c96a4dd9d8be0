"""The table of solvers: which may take the data, and in what order they are tried.

======  ========================================  =============================================
Solver  Starts if                                 Is tried next if
======  ========================================  =============================================
grid    the points are the pixels of a slope map  never
sparse  a full spline would be out of reach       never
banded  no other does                             the grid is small; or the sparse fit leaves
                                                  more than noise, on at most four axes
======  ========================================  =============================================

On few points the sparse solver has a rival prior, a product kernel, which is tried if its first fit
leaves more than noise.

Fits are compared by their criteria. The grid solver's criterion is the likelihood of the curl
alone, and cannot be compared with a spline's, so its row has a test of its own.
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

_OF_ANY_SOLVER = ("auto", "derivative")


@dataclass(frozen=True)
class Solver:
    """One row of the table."""

    name: str
    fit: Callable[[Observations, Plan], Fit]
    #: Returns the reason why the solver cannot make a fit, or None if it can.
    refusal: Callable[[Observations, Plan], str | None]
    #: Returns whether it should make the fit, when it can and no earlier row does.
    suits: Callable[[Observations, Plan], bool] = lambda obs, plan: True
    #: Returns whether one of its fits leaves nothing for a later row to improve.
    suffices: Callable[[Fit], bool] = lambda fit: True
    #: Takes the place of the criterion: returns whether its fit gives way to a later row's.
    gives_way: Callable[[Fit, Fit], bool] | None = None
    least_weight: float = Fit.least_weight  #: That of its fits.
    takes_differences: bool = False  #: Whether its slopes may be finite differences of pixels.
    #: The same solver with another kind of prior, whose first fit competes with this one's.
    rival: "Solver | None" = None
    #: Returns whether a first fit leaves enough unexplained for the rival to be tried.
    wants_rival: Callable[[Fit], bool] = lambda fit: False
    description: str = "first fit"  #: Of its first fit, in `candidates_`.


TABLE = (
    Solver(
        "grid",
        grid.fit_grid,
        on_grid.refusal,
        suffices=on_grid.suffices,
        gives_way=on_grid.gives_way,
        least_weight=grid.GridFit.least_weight,
        takes_differences=True,
    ),
    Solver(
        "sparse",
        sparse.fit_sparse,
        on_sparse.refusal,
        on_sparse.suits,
        on_sparse.suffices,
        rival=Solver("sparse", kernel.fit_kernel, kernel.refusal, description="a product kernel"),
        wants_rival=on_sparse.wants_rival,
    ),
    Solver("banded", banded.fit_banded, banded.refusal),
)
NAMES = tuple(sorted(solver.name for solver in TABLE))
STENCIL_NAMES = ("auto", *STENCILS)


def _refusal(solver: Solver, obs: Observations, plan: Plan) -> str | None:
    if not solver.takes_differences and plan.stencil not in _OF_ANY_SOLVER:
        return f"it takes derivatives, and not stencil={plan.stencil!r}"
    return solver.refusal(obs, plan)


def select(obs: Observations, plan: Plan) -> list[Solver]:
    """Return the solvers to try, in order. Raises `ValueError` with the reasons if none can."""
    asked = [solver for solver in TABLE if plan.solver in ("auto", solver.name)]
    reasons = {solver.name: _refusal(solver, obs, plan) for solver in asked}
    able = [solver for solver in asked if reasons[solver.name] is None]
    if able:
        return [solver for solver in able if solver.suits(obs, plan)] or able
    if plan.solver != "auto":
        raise ValueError(
            f"solver={plan.solver!r} cannot make this fit: {reasons[plan.solver]}. "
            "Set solver='auto'."
        )
    if plan.stencil not in _OF_ANY_SOLVER:
        raise ValueError(
            f"stencil={plan.stencil!r} needs the grid solver, which cannot make this fit: "
            f"{reasons['grid']}. Mend that, or move X to the middle of each difference."
        )
    raise ValueError(
        f"X has {len(obs.U)} axes, which only the sparse solver can take, and {reasons['sparse']}. "
        "Leave that parameter at its default, or fit fewer axes."
    )
