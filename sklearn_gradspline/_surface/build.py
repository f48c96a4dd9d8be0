"""Make a surface from a fit: fix the constant, and say where its uncertainty comes from."""

import numpy as np

from .._observations.domain import Domain
from .._resources import one_blas_thread
from .._solver.problem import Solution
from .._solver.result import Fit
from .._typing import Array
from .functionals import Derivative
from .surface import Surface

_STEP = 1e-3


def build_surface(
    fit: Fit, domain: Domain, reference: Array, reference_value: float, resampling: str
) -> Surface:
    """Return the surface, tied to the reference unless measured values fix its constant."""
    solution, coef = fit.solution, fit.coef
    obs, space = solution.obs, solution.space
    precisions, replicas = [(1.0, solution.precision)], None
    if obs.shifts is not None:
        with one_blas_thread(space.layout.cost.small):
            replicas = _solve_replicas(solution, obs.shifts)
        precisions = _beyond_replicas(solution)
    # Errors stay on the scale that was stated, even if the smoothing was chosen on another.
    precisions = [(weight / fit.inflation, stencil) for weight, stencil in precisions]
    if obs.has_values:
        return Surface(domain, space, coef, obs.offset, None, precisions, replicas, resampling)
    coef = coef - Derivative.along(reference[None]).apply(space, domain, coef)
    return Surface(
        domain, space, coef, reference_value, reference, precisions, replicas, resampling
    )


def _solve_replicas(solution: Solution, shifts: Array) -> Array:
    """Solve for every replica with the one factorisation."""
    obs, D = solution.obs, len(shifts)
    weighted = np.zeros(shifts.shape)
    for scale, group in zip(solution.tuning.scales, obs.groups, strict=True):
        if group.components:
            weighted[group.channels] += scale * group.weigh(shifts[group.channels])
    return solution.factor.solve(solution.space.project(obs.U, obs.orders[:D], weighted))


def _beyond_replicas(solution: Solution) -> list[tuple[float, Array]]:
    """Return the covariance that replicas of the gradients do not carry.

    That is H⁻¹ E H⁻¹, where E is the part of H from the penalty and from measured values. It is
    not banded, but it is the limit of (H⁻¹ - (H + t E)⁻¹) (1 + t) / t, whose two terms have
    banded inverses. The relative error is below t.
    """
    parts = [] if solution.penalty is None else [solution.penalty.stencil()]
    terms = zip(solution.obs.groups, solution.tuning.scales, solution.problem.normals, strict=True)
    parts += [scale * normal.gram for group, scale, normal in terms if not group.components]
    if not parts:
        return []
    weight = (1 + _STEP) / _STEP
    return [(weight, solution.precision), (-weight, solution.precision + _STEP * sum(parts))]
