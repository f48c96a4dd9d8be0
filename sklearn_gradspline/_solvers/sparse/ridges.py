"""Ridge coordinates: oblique directions along which the surface varies most.

A ridge coordinate is z = direction · u + origin, for a point u of the unit box with D axes. The
sparse solver treats it as one more axis, so that a function of z takes a few terms in place of many
products of the axes. The r directions start from the active subspace of the gradients, and are then
improved by Gauss-Newton steps.

`best` is always a tuned sparse fit, and its *criterion* is -2 log of its marginal likelihood.
"""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from ..._observations.observations import Observations
from ..._spline.axis import Axis
from ..._spline.functionals import orders_along
from ..._spline.kind import AxisKind
from ..._spline.modes import Modes
from ..._spline.sparse_space import SparseSpace
from ..._typing import Array, Index
from ..uncertainty import LowRank
from .design import mix_of, project
from .evidence import Iterate

# A fit has at most this many ridges. A cost trade-off.
_MOST_RIDGES = 4
# The directions of all ridges together have at most this many entries. A cost trade-off.
_MOST_ENTRIES = 300
# A direction is tried if it holds this share of the gradients' variance. Tuned on ridge functions
# and on drag data.
_LEAST_SHARE = 0.02
# Data that far outnumber the first sample can determine much weaker directions, so this share is
# then enough. Tuned on the same problems.
_LEAST_SHARE_IN_MUCH_DATA = 0.001
# A direction whose cosine with an axis is at least this adds nothing to that axis. A heuristic.
_ALIGNED = 0.999
# A ridge's nodes cover this many standard deviations of its coordinate on each side, for points
# that are uniform in the box. Chosen by judgement.
_COVERED_STDS = 3.5
# On small data, the first fit with ridges holds the products of their modes up to this total
# degree. A heuristic.
_FIRST_DEGREE = 8
# It holds at most this many such products, which is all that two ridges have. A cost trade-off.
_FIRST_TERMS = 44
# One step rotates a direction by at most about this many radians. A heuristic.
_LARGEST_ANGLE = 0.25
# With more observations than this, the directions are not updated. A cost trade-off.
_MOST_OBSERVATIONS = 150_000
# The precision of the directions is then estimated from this many points. The same number serves to
# check the size of a truncated slope. A cost trade-off.
_SAMPLE_POINTS = 1200
# The covariance of the gradients, and the expansion of a slope along a ridge, are estimated from
# about this many points at most. A cost trade-off.
_MOST_POINTS = 4000
# The Jacobian is formed for at most this many points at once, which bounds its memory.
_POINTS_AT_ONCE = 1500
# In the error that an uncertain direction causes, the slope along the ridge is truncated to this
# many terms. A cost trade-off.
_SLOPE_TERMS = 40


def leading_directions(best: Iterate, much_data: bool) -> Array:
    """Return the (r, D) leading eigenvectors of the gradients' covariance: the active subspace."""
    obs, D = best.obs.thinned(_MOST_POINTS), len(best.obs.U)
    usable = _usable_axes(best.space)
    if np.count_nonzero(usable) < 2 or not obs.probes.at_points:
        return np.zeros((0, D))
    slopes = best.space.evaluate(best.coef, obs.U, [orders_along(D, d) for d in range(D)])
    if obs.probes.directions is None:
        # A fit without ridges may be too poor to show them, so measured slopes are preferred.
        slopes = np.where(obs.precisions(slice(None))[:D] > 0, obs.targets[:D], slopes)
    variances, vectors = np.linalg.eigh(np.cov(slopes[usable], bias=True))
    least = _LEAST_SHARE_IN_MUCH_DATA if much_data else _LEAST_SHARE
    wanted = (variances > least * variances.sum()) & (np.abs(vectors).max(axis=0) < _ALIGNED)
    directions = np.zeros((np.count_nonzero(wanted), D))
    directions[:, usable] = vectors.T[wanted][::-1]
    return directions[: min(_MOST_RIDGES, _MOST_ENTRIES // D, len(variances) - 1)]


def _usable_axes(space: SparseSpace) -> np.ndarray:
    """Mark the (D,) axes that a ridge may involve: those not periodic or piecewise linear."""
    return np.array([not axis.kind.periodic and axis.piece_degree > 1 for axis in space.axes])


def ridge(direction: Array, nodes: Array, U: Array) -> Modes:
    """Return the cubic spline basis along a unit vector, with `nodes` on [0, 1].

    The coordinate is scaled so that [0, 1] covers all (D, n) points `U`, and nearly all of the box.
    """
    to_furthest_point = np.abs(direction @ (U - 0.5)).max()
    to_furthest_corner = np.abs(direction).sum() / 2
    # Along any unit vector, uniform points in the box have the standard deviation 1 / √12.
    half_range = min(to_furthest_corner, max(_COVERED_STDS / np.sqrt(12), to_furthest_point))
    scaled = direction / (2 * half_range)
    return Modes.of(Axis(nodes, AxisKind(3, "free")), scaled, (1 - scaled.sum()) / 2)


def smoothest_ridge_terms(D: int, r: int) -> Index:
    """Return the (k, D + r) terms of lowest degree that involve r ridges and none of D axes."""
    degrees = np.array(sorted(product(range(_FIRST_DEGREE + 1), repeat=r), key=sum), np.int16)
    degrees = degrees[1 : 1 + _FIRST_TERMS]  # The first one is the constant.
    return np.pad(degrees[degrees.sum(axis=1) <= _FIRST_DEGREE], ((0, 0), (D, 0)))


@dataclass(frozen=True, eq=False)
class RidgeUpdate:
    """A Gauss-Newton step for the ridges' directions, and the uncertainty of the directions."""

    best: Iterate
    step: Array  #: (r, D): the step, which allows for the coefficients being fitted again.
    predicted_fall: float  #: The fall of the criterion that is predicted for that step.
    #: The complexity penalty for having fitted the directions, in units of the criterion. It is the
    #: log determinant of their posterior precision over their prior precision.
    penalty: float
    precision: Array  #: (r D, r D): the precision of the directions, for fixed coefficients.

    @classmethod
    def of(cls, best: Iterate) -> "RidgeUpdate":
        """Linearise the fit in the directions, and solve for their step."""
        space, D = best.space, len(best.space.axes)
        obs, ridges = best.obs, space.directions[D:]
        if obs.count > _MOST_OBSERVATIONS:
            obs = obs.thinned(_SAMPLE_POINTS)
        thinning = best.obs.U.shape[1] / obs.U.shape[1]
        gram, cross, score = (thinning * total for total in _normal_equations(best, obs))
        # The prior variance of each entry of a direction is the mean square of its entries.
        prior_precision = np.repeat(D / np.sum(ridges**2, axis=1), D)
        prior_root = np.sqrt(prior_precision)
        precision = gram + np.diag(prior_precision)

        # Integrating out the coefficients leaves the Schur complement. In units of the prior's
        # precision its eigenvalues cannot be below 1.
        marginal = precision - cross.T @ best.posterior.respond(cross)
        values, vectors = np.linalg.eigh(
            marginal / np.sqrt(np.outer(prior_precision, prior_precision))
        )
        values = np.maximum(values, 1.0)
        scaled_score = score / prior_root
        step = (vectors @ (scaled_score @ vectors / values) / prior_root).reshape(ridges.shape)

        # Each ridge's step is shortened on its own, or an ill-determined ridge would slow the
        # others. No step is taken from a sample of the points.
        angles = np.linalg.norm(step, axis=1) / np.linalg.norm(ridges, axis=1)
        step *= (thinning == 1) / np.maximum(angles / _LARGEST_ANGLE, 1.0)[:, None]
        predicted_fall = float(scaled_score @ (step.ravel() * prior_root))
        return cls(best, step, predicted_fall, float(np.log(values).sum()), precision)

    def updated_bases(self) -> list[Modes]:
        """Return all bases after the step. The centre of the box keeps its ridge coordinates."""
        bases, D = self.best.space.bases, self.step.shape[1]
        moves = zip(bases[D:], self.step, strict=True)
        return bases[:D] + [
            replace(b, direction=b.direction + s, origin=b.origin - s.sum() / 2) for b, s in moves
        ]

    def uncertainty(self) -> LowRank:
        """Return the error of the surface that the uncertainty of the directions causes.

        A change δ of a ridge's direction changes the surface by (∂S/∂z) δ · (u - 1/2). That is a
        sum of products too, in a space with one more basis, {1, u - 1/2}, for each axis.
        """
        space, (r, D) = self.best.space, self.step.shape
        straight = Axis(np.array([0.0, 1.0]), AxisKind(1, "free"))
        lines = [Modes(straight, np.array([[1, -0.5], [1, 0.5]]), unit) for unit in np.eye(D)]
        root = np.linalg.cholesky(np.linalg.inv(self.precision)).reshape(r, D, -1)
        root *= _usable_axes(space)[:, None]
        terms, rows = [np.zeros((1, len(space.bases) + D), dtype=np.int16)], [np.zeros((1, r * D))]
        for a in range(r):
            slope, coef = _slope_along(self.best, D + a, _SLOPE_TERMS)
            unit = np.tile(np.eye(D, dtype=np.int16), (slope.size, 1))
            terms.append(np.hstack([np.repeat(slope.terms, D, axis=0), unit]))
            rows.append(np.kron(coef[:, None], root[a]))
        return LowRank(SparseSpace(space.bases + lines, np.vstack(terms)), np.vstack(rows))


def _slope_along(best: Iterate, e: int, count: int) -> tuple[SparseSpace, Array]:
    """Return the `count` largest terms of the partial derivative along coordinate e.

    The result is the space of those terms, and their coefficients.
    """
    terms, basis = best.space.terms, best.space.bases[e]
    basis = basis.first(terms[:, e].max() + 1)
    # Least squares expresses the derivative of each mode as a combination of the modes.
    z = basis.coordinate(best.obs.thinned(_MOST_POINTS).U)
    z = np.r_[z, np.linspace(0, 1, 2 * len(basis))]
    derivative = np.linalg.lstsq(basis.at(z).T, basis.at(z, 1).T, rcond=None)[0].T
    # The table of coefficients has a column for each mode of coordinate e, and a row for each
    # product of the other coordinates' modes.
    other_factors, row_of_term = np.unique(np.delete(terms, e, axis=1), axis=0, return_inverse=True)
    table = np.zeros((len(other_factors), len(basis)))
    table[row_of_term.ravel(), terms[:, e]] = best.coef
    table = table @ derivative
    rows, modes = np.unravel_index(np.argsort(-np.abs(table), axis=None)[:count], table.shape)
    space = SparseSpace(best.space.bases, np.insert(other_factors[rows], e, modes, axis=1))
    coef = table[rows, modes]
    # Large terms may be cancelled at the data by terms that were dropped, and would then be far
    # steeper than the fit. So they are scaled down to the norm of the exact derivative.
    U, E = best.obs.thinned(_SAMPLE_POINTS).U, len(space.bases)
    exact = best.space.partials(best.coef, U, [orders_along(E, e)])
    kept = space.partials(coef, U, [orders_along(E)])
    return space, coef * min(np.linalg.norm(exact) / (np.linalg.norm(kept) + 1e-300), 1.0)


def _normal_equations(best: Iterate, obs: Observations) -> list[Array]:
    """Return JᵀWJ, (r D, r D), AᵀWJ, (size, r D), and JᵀW times the residuals, (r D,).

    J is the Jacobian of the fitted observations with respect to the directions, A is the design
    matrix of the terms, and W holds the weights.
    """
    space, n = best.space, obs.U.shape[1]
    parts = [obs]
    if n > _POINTS_AT_ONCE and not obs.dense:
        parts = [obs.at(rows) for rows in np.array_split(np.arange(n), n // _POINTS_AT_ONCE + 1)]
    sums = []
    for part in parts:
        ridges = range(len(obs.U), len(space.bases))
        jacobian = np.concatenate([_jacobian(best, part, e) for e in ridges], axis=2)
        weighted = part.weigh(jacobian, best.scales)
        residuals = part.targets - part.probes.evaluate(space, best.coef)
        gram = np.tensordot(jacobian, weighted, ((0, 1), (0, 1)))
        cross = project(part.probes, space, weighted)
        sums.append((gram, cross, np.tensordot(residuals, weighted, 2)))
    return [np.sum(each, axis=0) for each in zip(*sums, strict=True)]


def _jacobian(best: Iterate, obs: Observations, e: int) -> Array:
    """Return the (channels, n, D) derivatives of the fitted observations by ridge e's direction."""
    space, D = best.space, len(obs.U)
    E = len(space.bases)
    # The table holds ∂²S/∂z_e∂z_f for each coordinate f, and last ∂S/∂z_e.
    partials = [orders_along(E, e, f) for f in range(E + 1)]
    table = space.partials(best.coef, obs.U, partials)
    mix = mix_of(obs.probes, space)
    # The direction changes the coordinate z_e of each point, and also the factor by which the chain
    # rule brings ∂S/∂z_e into the measured slopes.
    changes = (mix @ table[: mix.shape[2]].T[..., None]) * (obs.U.T - 0.5)[:, None]
    changes += mix[..., :D] * table[-1][:, None, None]
    return changes.swapaxes(0, 1) * _usable_axes(space)
