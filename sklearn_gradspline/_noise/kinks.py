"""Places along an axis where the slope jumps, as at a first-order transition."""

from dataclasses import dataclass, replace

import numpy as np

from .._spline.axis import with_kinks
from .._spline.functionals import orders_along
from .._spline.space import Space, along, along_each, straight_space
from .._surface.uncertainty import LowRank
from .._typing import Array, Index
from .attempt import Attempt

_SIDE = 4  # bins on each side of a candidate
_COARSER = 3  # from one size of bin to the next
_MOST_BINS = 256
# A step must beat a cubic, which has as many parameters, by this much χ² and by this factor.
_GAIN, _FACTOR = 12.0, 2.5
# If its own χ², of four degrees of freedom, is over this, the factor must be this.
_ADEQUATE, _STRIKING = 16.0, 30.0
# A kink frees the slope and the curvature under a prior that is 100 times too wide. The score
# charges 2 log 100 for each, which says nothing of the data.
_OCCAM = 18.0
_PRICE = 12.0  # in the score, for the choice among all places
_LINE_PRICE = 25.0  # more, for the line of freedom across other axes, which any misfit can use
_HOPELESS = 70.0  # in the score: more than a new choice of nodes would make up
_GAP = 0.65  # of a window: a side that spans such a gap says nothing of the slope at the step
_STIFF_NODES = 7
_BESIDE = 1e-9  # how far from a kink the slopes on its two sides are taken
_JUMP_LINES = 9  # across each other axis, on which the size of the jump is kept


@dataclass(frozen=True, eq=False)
class Kink:
    """A kink in the unit box."""

    axis: int
    position: float
    spread: float  #: The standard deviation of `position`.


def with_kink(attempt: Attempt) -> tuple[Kink, Attempt] | None:
    """Return the most likely new kink and the fit that has it, if the evidence favours that."""
    obs = attempt.choice.solution.obs
    if obs.probes.directions is not None or obs.dense or not attempt.choice.tuned:
        return None
    candidates = [found for d in attempt.allowed.automatic if (found := _candidate(attempt, d))]
    if not candidates:
        return None
    kink = max(candidates, key=lambda candidate: candidate[0])[1]
    allowed = attempt.allowed.with_kink(kink.axis, kink.position)
    to_beat = attempt.choice.score + _OCCAM - _PRICE - _LINE_PRICE * (len(obs.U) > 1)
    grids = list(attempt.choice.solution.space.grids)
    grids[kink.axis] = with_kinks(grids[kink.axis], allowed.kinds[kink.axis].kinks)
    same_nodes = replace(allowed, nodes=grids)
    if replace(attempt, allowed=same_nodes).refit(attempt.data).choice.score > to_beat + _HOPELESS:
        return None
    kinked = replace(attempt, allowed=allowed).refit(attempt.data)
    return (kink, kinked) if kinked.choice.score < to_beat else None


def position_uncertainty(attempt: Attempt, kink: Kink) -> LowRank:
    """Return how the surface moves with the kink: by the jump in slope, on one side of it."""
    space, coef, d = attempt.choice.solution.space, attempt.choice.coef, kink.axis
    lines = [np.linspace(0, 1, _JUMP_LINES) for _ in space.axes]
    lines[d] = kink.position + np.array([-_BESIDE, _BESIDE])
    jump = np.diff(space.on_lattice(coef, lines, orders_along(len(lines), d)), axis=d)
    reach = np.clip(np.sqrt(3) * kink.spread, _BESIDE, 0.99 * min(kink.position, 1 - kink.position))
    lines[d] = np.array([0.0, kink.position - reach, kink.position + reach, 1.0])
    # Around a ring the slope elsewhere has to make up for the step.
    step = np.array([0.0, 0.0, 1.0, 1.0]) - attempt.domain.periodic[d] * lines[d]
    step = np.expand_dims(step, [e for e in range(len(lines)) if e != d])
    return LowRank(straight_space(lines), (kink.spread * jump * step).reshape(-1, 1))


def _candidate(attempt: Attempt, d: int) -> tuple[float, Kink] | None:
    """Find where a step in the slope along axis d best beats a smooth curve."""
    solution, rows = attempt.choice.solution, np.flatnonzero(attempt.noisy[:, d])
    lines, line = np.unique(solution.obs.U[d, rows], return_inverse=True)
    if len(lines) < 2 * _SIDE:
        return None
    factors = np.broadcast_to(solution.obs.factors, attempt.noisy.shape)[rows, d]
    weights = (np.maximum(attempt.assumed[rows, d], attempt.floor[d]) * factors) ** -2.0
    totals = np.bincount(line, weights).astype(float)
    slopes = solution.obs.targets[d, rows] - _across(attempt, d, rows)
    sums = np.bincount(line, weights * slopes)
    known = np.array(solution.space.axes[d].kind.kinks)

    best, size = None, 1 + len(lines) // _MOST_BINS
    while len(lines) >= 2 * _SIDE * size:
        starts = np.arange(0, len(lines), size)
        weight = np.add.reduceat(totals, starts)
        centre, mean = (np.add.reduceat(x, starts) / weight for x in (totals * lines, sums))
        gain, split, sides = _best_step(centre, mean, weight, known)
        if gain > (best[0] if best else 0.0):
            near = slice(starts[split - 2], starts[split + 2])
            best = gain, _locate(d, lines[near], (sums / totals)[near], totals[near], sides)
        size *= _COARSER
    return best


def _across(attempt: Attempt, d: int, rows: Index) -> Array | float:
    """Return the part of the slope along axis d that depends on the other axes, at some points.

    It comes from a stiff copy of the fit, since the fit itself bends to the points at a kink.
    """
    solution = attempt.choice.solution
    space, U = solution.space, solution.obs.U[:, rows]
    if len(U) == 1:
        return 0.0
    stiff = space.axes[d].with_nodes(np.linspace(0, 1, _STIFF_NODES))
    tensor = along(stiff.projection(space.axes[d]), solution.coef.reshape(space.shape), d)
    means = [None if e == d else axis.integral(0.0, 1.0)[None] for e, axis in enumerate(space.axes)]
    varying = (tensor - along_each(means, tensor)).ravel()
    coarse = Space([*space.axes[:d], stiff, *space.axes[d + 1 :]])
    return coarse.evaluate(varying, U, [orders_along(len(U), d)])[0]


def _best_step(u: Array, slopes: Array, weights: Array, known: Array) -> tuple[float, int, Array]:
    """Return the best gain in χ², the bin that follows that step, and the two sides' lines."""
    windows = np.arange(len(u) - 2 * _SIDE + 1)[:, None] + np.arange(2 * _SIDE)
    x, root = u[windows], np.sqrt(weights[windows])
    middle, width = x[:, _SIDE - 1 : _SIDE + 1].mean(axis=1), np.ptp(x, axis=1)
    t, after = (x - middle[:, None]) / width[:, None], np.arange(2 * _SIDE) >= _SIDE
    cubic = t[..., None] ** np.arange(4)
    step = np.concatenate([cubic[..., :2] * side[:, None] for side in (~after, after)], axis=2)
    level = slopes[windows] - slopes[windows].mean(axis=1, keepdims=True)

    def misfit(design: Array, root: Array) -> Array:
        basis, target = np.linalg.qr(root[..., None] * design)[0], root * level
        return np.sum(target**2, 1) - np.sum(np.einsum("wka,wk->wa", basis, target) ** 2, 1)

    smooth, stepped = misfit(cubic, root), misfit(step, root)
    factor = np.where(stepped < _ADEQUATE, _FACTOR, _STRIKING)
    gain = np.where((smooth > factor * stepped) & (smooth > stepped + _GAIN), smooth - stepped, 0)
    gain[np.any((x[:, :1] < known) & (known < x[:, -1:]), axis=1)] = 0.0
    gain[np.delete(np.diff(x), _SIDE - 1, axis=1).max(axis=1) > _GAP * width] = 0.0
    for beside in (_SIDE - 1, _SIDE) if gain.any() else ():  # one bad point must not make a step
        rest = root * (np.arange(2 * _SIDE) != beside)
        gain[misfit(cubic[..., :3], rest) < misfit(step, rest) + _GAIN / 2] = 0.0
    w = int(np.argmax(gain))
    design, values = root[w, :, None] * step[w], root[w] * slopes[windows[w]]
    levels, tilts = np.linalg.lstsq(design, values, rcond=None)[0].reshape(2, 2).T
    return float(gain[w]), w + _SIDE, np.c_[levels - tilts * middle[w] / width[w], tilts / width[w]]


def _locate(d: int, u: Array, slopes: Array, weights: Array, sides: Array) -> Kink:
    """Weigh each gap between the points by how well it sorts them onto the two lines."""
    before, after = (weights * (slopes - side[0] - side[1] * u) ** 2 for side in sides)
    chi2 = np.cumsum(before - after)[:-1]
    gaps, middles = np.diff(u), (u[:-1] + u[1:]) / 2
    chances = gaps * np.exp((chi2.min() - chi2) / 2)
    position = middles[np.argmax(chances)]
    variance = np.average((middles - position) ** 2 + gaps**2 / 12, weights=chances)
    return Kink(d, float(position), float(np.sqrt(variance)))
