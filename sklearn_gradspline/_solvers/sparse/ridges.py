"""Ridge coordinates: oblique directions along which the surface varies most."""

from dataclasses import dataclass, replace

import numpy as np

from ..._observations.observations import Observations
from ..._spline.axis import Axis
from ..._spline.functionals import orders_along
from ..._spline.kind import AxisKind
from ..._spline.modes import Modes
from ..._spline.sparse_space import SparseSpace
from ..._typing import Array
from ..uncertainty import LowRank
from .design import mix_of, project
from .evidence import Iterate

_MOST_RIDGES, _MOST_ANGLES = 4, 300
# A direction is tried if it holds this share of the gradients' variance. Data that far outnumber
# the pilot's sample can fix much weaker ones. Both are tuned, on ridge functions and on drag.
_LEAST_SHARE, _LEAST_SHARE_IN_MUCH_DATA = 0.02, 0.001
_ALIGNED = 0.999  # the cosine with an axis, from which a direction adds nothing
_REACH = 3.5  # standard deviations of a ridge coordinate over the box, which its nodes cover
_LONGEST_TURN = 0.25  # radians, in one step
# On more observations than this, the ridges no longer turn. A sample of `_SAMPLE_POINTS` then
# tells how sure their directions are.
_MOST_OBSERVATIONS, _SAMPLE_POINTS = 150_000, 1200
_MOST_POINTS = 4000  # from which a covariance of gradients or a slope along a ridge is found
_POINTS_AT_ONCE = 1500  # bounds the memory of the Jacobian
_DOUBT_TERMS = 40  # that stand for the slope along a ridge


def leading_directions(best: Iterate, much_data: bool) -> Array:
    """Return the (r, D) leading eigenvectors of the gradients' covariance: the active subspace."""
    obs, D = best.obs.thinned(_MOST_POINTS), len(best.obs.U)
    movable = _movable(best.space)
    if np.count_nonzero(movable) < 2 or not obs.probes.at_points:
        return np.zeros((0, D))
    slopes = best.space.evaluate(best.coef, obs.U, [orders_along(D, d) for d in range(D)])
    if obs.probes.directions is None:  # a fit without ridges may be too poor to show them
        slopes = np.where(obs.precisions(slice(None))[:D] > 0, obs.targets[:D], slopes)
    variances, vectors = np.linalg.eigh(np.cov(slopes[movable], bias=True))
    least = _LEAST_SHARE_IN_MUCH_DATA if much_data else _LEAST_SHARE
    wanted = (variances > least * variances.sum()) & (np.abs(vectors).max(axis=0) < _ALIGNED)
    directions = np.zeros((np.count_nonzero(wanted), D))
    directions[:, movable] = vectors.T[wanted][::-1]
    return directions[: min(_MOST_RIDGES, _MOST_ANGLES // D, len(variances) - 1)]


def _movable(space: SparseSpace) -> np.ndarray:
    return np.array([not axis.kind.periodic and axis.piece_degree > 1 for axis in space.axes])


def ridge(direction: Array, nodes: Array, U: Array) -> Modes:
    """Return the modes along a unit vector, over nearly all of the box and all (D, n) points."""
    measured = np.abs(direction @ (U - 0.5)).max()
    half = min(np.abs(direction).sum() / 2, max(_REACH / np.sqrt(12), measured))
    scaled = direction / (2 * half)
    return Modes.of(Axis(nodes, AxisKind(3, "free")), scaled, (1 - scaled.sum()) / 2)


@dataclass(frozen=True, eq=False)
class Turns:
    """What the data say of small changes of the ridges' directions, which have (r, D) entries."""

    best: Iterate
    step: Array  #: The Gauss-Newton step, with the terms fitted again.
    gain: float  #: What that step is expected to take off the score.
    price: float  #: What having chosen the directions adds to the score.
    precision: Array  #: (r D, r D), for terms that stay as they are.

    @classmethod
    def of(cls, best: Iterate) -> "Turns":
        """Linearise the fit in the directions."""
        space, D = best.space, len(best.space.axes)
        obs, ridges = best.obs, space.directions[D:]
        if obs.count > _MOST_OBSERVATIONS:
            obs = obs.thinned(_SAMPLE_POINTS)
        share = best.obs.U.shape[1] / obs.U.shape[1]
        gram, overlap, score = (share * total for total in _normal_equations(best, obs))
        prior = np.repeat(D / np.sum(ridges**2, axis=1), D)
        precision = gram + np.diag(prior)
        values, vectors = np.linalg.eigh(
            (precision - overlap.T @ best.posterior.respond(overlap))
            / np.sqrt(np.outer(prior, prior))
        )
        values = np.maximum(values, 1.0)
        pull = score / np.sqrt(prior)
        step = (vectors @ (pull @ vectors / values) / np.sqrt(prior)).reshape(ridges.shape)
        # Each step is shortened on its own, or an ill-determined ridge would hold back the others.
        angles = np.linalg.norm(step, axis=1) / np.linalg.norm(ridges, axis=1)
        step *= (share == 1) / np.maximum(angles / _LONGEST_TURN, 1.0)[:, None]
        return cls(
            best,
            step,
            float(pull @ (step.ravel() * np.sqrt(prior))),
            float(np.log(values).sum()),
            precision,
        )

    def turned(self) -> list[Modes]:
        """Return the bases after the step."""
        bases, D = self.best.space.bases, self.step.shape[1]
        moves = zip(bases[D:], self.step, strict=True)
        return bases[:D] + [
            replace(b, direction=b.direction + s, origin=b.origin - s.sum() / 2) for b, s in moves
        ]

    def uncertainty(self) -> LowRank:
        """Return how the surface moves with the directions: its slope, times a straight line."""
        space, (r, D) = self.best.space, self.step.shape
        straight = Axis(np.array([0.0, 1.0]), AxisKind(1, "free"))
        lines = [Modes(straight, np.array([[1, -0.5], [1, 0.5]]), unit) for unit in np.eye(D)]
        root = np.linalg.cholesky(np.linalg.inv(self.precision)).reshape(r, D, -1)
        root *= _movable(space)[:, None]
        terms, rows = [np.zeros((1, len(space.bases) + D), dtype=np.int16)], [np.zeros((1, r * D))]
        for a in range(r):
            slope, coef = _slope_along(self.best, D + a, _DOUBT_TERMS)
            unit = np.tile(np.eye(D, dtype=np.int16), (slope.size, 1))
            terms.append(np.hstack([np.repeat(slope.terms, D, axis=0), unit]))
            rows.append(np.kron(coef[:, None], root[a]))
        return LowRank(SparseSpace(space.bases + lines, np.vstack(terms)), np.vstack(rows))


def _slope_along(best: Iterate, e: int, count: int) -> tuple[SparseSpace, Array]:
    """Return the largest terms of the partial derivative along coordinate e."""
    terms, basis = best.space.terms, best.space.bases[e]
    basis = basis.first(terms[:, e].max() + 1)
    z = basis.coordinate(best.obs.thinned(_MOST_POINTS).U)
    z = np.r_[z, np.linspace(0, 1, 2 * len(basis))]
    derivative = np.linalg.lstsq(basis.at(z).T, basis.at(z, 1).T, rcond=None)[0].T
    rests, rest = np.unique(np.delete(terms, e, axis=1), axis=0, return_inverse=True)
    table = np.zeros((len(rests), len(basis)))
    table[rest.ravel(), terms[:, e]] = best.coef
    table = table @ derivative
    rows, modes = np.unravel_index(np.argsort(-np.abs(table), axis=None)[:count], table.shape)
    space = SparseSpace(best.space.bases, np.insert(rests[rows], e, modes, axis=1))
    coef = table[rows, modes]
    # Large terms may cancel where the data are. Alone they would be far steeper than the fit.
    U, E = best.obs.thinned(_SAMPLE_POINTS).U, len(space.bases)
    exact = best.space.partials(best.coef, U, [orders_along(E, e)])
    kept = space.partials(coef, U, [orders_along(E)])
    return space, coef * min(np.linalg.norm(exact) / (np.linalg.norm(kept) + 1e-300), 1.0)


def _normal_equations(best: Iterate, obs: Observations) -> list[Array]:
    """Return JᵀWJ, AᵀWJ and JᵀWr, where J is the Jacobian of the fit in the directions.

    A is the design of the terms, and r the residuals.
    """
    space, n = best.space, obs.U.shape[1]
    parts = [obs]
    if n > _POINTS_AT_ONCE and not obs.dense:
        parts = [obs.at(rows) for rows in np.array_split(np.arange(n), n // _POINTS_AT_ONCE + 1)]
    sums = []
    for part in parts:
        ridges = range(len(obs.U), len(space.bases))
        jacobian = np.concatenate([_response(best, part, e) for e in ridges], axis=2)
        weighted = part.weigh(jacobian, best.scales)
        residuals = part.targets - part.probes.evaluate(space, best.coef)
        gram = np.tensordot(jacobian, weighted, ((0, 1), (0, 1)))
        overlap = project(part.probes, space, weighted)
        sums.append((gram, overlap, np.tensordot(residuals, weighted, 2)))
    return [np.sum(each, axis=0) for each in zip(*sums, strict=True)]


def _response(best: Iterate, obs: Observations, e: int) -> Array:
    """Return the (channels, n, D) changes of the fitted observations with ridge e's direction."""
    space, D = best.space, len(obs.U)
    E = len(space.bases)
    partials = [orders_along(E, e, f) for f in range(E + 1)]
    table = space.partials(best.coef, obs.U, partials)
    mix = mix_of(obs.probes, space)
    changes = (mix @ table[: mix.shape[2]].T[..., None]) * (obs.U.T - 0.5)[:, None]
    changes += mix[..., :D] * table[-1][:, None, None]
    return changes.swapaxes(0, 1) * _movable(space)
