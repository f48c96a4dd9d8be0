"""Make a surface from a banded solution: fix the constant, and name each source of uncertainty."""

from collections.abc import Sequence

import numpy as np

from .._observations.observations import Observations
from .._runtime.threads import one_blas_thread
from .._select.choice import Choice
from .._select.evidence import axis_strengths
from .._solve.banded.problem import Solution
from .._spline.functionals import Derivative
from .._spline.space import Space
from .._surface.support import Support
from .._surface.surface import Surface
from .._surface.uncertainty import Banded, LowRank, Uncertainty
from .._typing import Array
from .settings import Setup, explicit_nodes

_STEP = 1e-3  # t, in `_beyond_replicas`
_FOOTPRINT_CORE = 0.25  # of a footprint's extent: how far from its point it holds many samples


def posterior(choice: Choice) -> list[Uncertainty]:
    """Return the uncertainty of the coefficients, apart from what replicas carry."""
    solution, space = choice.solution, choice.solution.space
    replicated = solution.obs.shifts is not None
    precisions = _beyond_replicas(solution) if replicated else [(1.0, solution.precision)]
    # Errors stay on the scale that was stated, even if the smoothing was chosen on another.
    precisions = [(weight / choice.inflation, stencil) for weight, stencil in precisions]
    sources: list[Uncertainty] = [Banded(space, precisions)] if precisions else []
    if choice.coef is not solution.coef:
        # Where a constraint binds, it pushes the surface one way, by about its whole effect.
        sources.append(LowRank(space, (choice.coef - solution.coef)[:, None]))
    return sources


def banded_surface(
    choice: Choice, setup: Setup, coef: Array, uncertainty: Sequence[Uncertainty]
) -> Surface:
    """Return the surface with these coefficients on the chosen space."""
    solution, obs, space = choice.solution, choice.solution.obs, choice.solution.space
    replicas = None
    if obs.shifts is not None:
        with one_blas_thread(space.layout.cost.small):
            replicas = solution.respond(obs.shifts)
    offset, reference = obs.offset, None
    if not obs.has_values:
        offset, reference = setup.reference_value, setup.reference
        coef = zero_at_reference(setup, space, coef)
    support = _support(obs, setup, axis_strengths(solution.problem, solution.tuning.scales))
    resampling, signs = setup.settings.resampling, tuple(choice.signs)
    return Surface(
        setup.domain,
        space,
        coef,
        offset,
        reference,
        uncertainty,
        replicas,
        resampling,
        signs,
        support,
    )


def zero_at_reference(setup: Setup, space: Space, coef: Array) -> Array:
    """Shift a spline so that it is zero at the reference point."""
    return coef - Derivative.along(setup.domain.to_unit(setup.reference[None])).apply(space, coef)


def nodes_and_kinks(setup: Setup, space: Space) -> tuple[list[Array], list[Array]]:
    """Return both in the user's units. Nodes that were given come back to the last digit."""
    nodes, kinks = [], []
    for d, given in enumerate(explicit_nodes(setup.settings, len(space.axes))):
        as_given = given is not None and len(given) == len(space.grids[d])
        nodes.append(np.array(given) if as_given else setup.domain.from_unit(space.grids[d], d))
        kinks.append(setup.domain.from_unit(np.array(space.axes[d].kind.kinks), d))
    return nodes, kinks


def _support(obs: Observations, setup: Setup, strengths: Array) -> Support:
    measured = np.flatnonzero(obs.measured_points())
    reach = _FOOTPRINT_CORE * float(obs.probes.footprint().max())
    points = obs.U[:, measured[Support.thinned(len(measured))]]
    return Support(points, setup.domain.periodic, len(measured) / strengths, reach)


def _beyond_replicas(solution: Solution) -> list[tuple[float, Array]]:
    """Return the covariance that replicas of the gradients do not carry.

    That is H⁻¹ E H⁻¹, where E is the part of H from the penalty and from measured values. It is
    not banded, but it is the limit of (H⁻¹ - (H + t E)⁻¹) (1 + t) / t, whose two terms have
    banded inverses. The relative error is below t.
    """
    parts = [] if solution.penalty is None else [solution.penalty.stencil()]
    terms = zip(solution.obs.groups, solution.tuning.scales, solution.problem.normals, strict=True)
    parts += [scale * normal.gram for group, scale, normal in terms if not group.measures_slopes]
    if not parts:
        return []
    weight = (1 + _STEP) / _STEP
    return [(weight, solution.precision), (-weight, solution.precision + _STEP * sum(parts))]
