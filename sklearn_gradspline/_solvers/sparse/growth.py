"""Grow a sparse fit: choose terms by the prior, tune the prior on them, and again with more."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._observations.observations import Observations
from ..._runtime.threads import one_blas_thread
from ..._spline.axis import Axis, with_kinks
from ..._spline.modes import Modes
from ..._spline.sparse_space import SparseSpace
from ..._typing import Array, Index
from ..placement import halved
from ..plan import Plan
from . import moments
from .design import strengths_of
from .evidence import PRECISION, Evidence, Iterate, works_among_observations
from .normals import pairs_per_point
from .prior import Prior, ranks_of
from .ridges import Turns, leading_directions, ridge
from .screening import Screening, screen

_FIRST_CELLS, _MOST_CELLS, _CELLS_PER_RANK = 16, 128, 2.5
_PILOT_OBSERVATIONS, _PILOT_POINTS = 8000, 400  # the first stages take the larger of these
_PILOT_TERMS = (200, 400)
_TERMS_PER_AXIS = 8  # at least, in any stage
_SAMPLE_GROWTH = 6  # from one stage to the next
#: A term whose signal-to-noise ratio, squared, is smaller is left out of the fit.
_VISIBLE = 0.08
_HELD = 0.2  # the data's share in a term that stays for the next stage
# A stage may reach this many times the last one's ranks, plus these.
_FURTHER, _FIRST_RANKS = 1.4, 5
# Data that outgrow the pilot show how strongly each pair of so many coordinates interacts. Fewer
# coordinates have parameters enough already, and more would have too many.
_BASES_FOR_EVERY_PAIR = range(5, 13)
_FIRST_NOISE = 0.1  # of the RMS slope, where no level is known
_TOLERANCE, _PILOT_STEPS = 2.0, 12  # of a descent
_TUNING_WORK, _FEWEST_STEPS = 4e9, 2
# Ridges turn in so many stages of the pilot. More pay if the data are `_MUCH_DATA` times the
# pilot's sample, since each later stage then costs far more.
_RIDGE_STAGES, _RIDGE_STAGES_IN_MUCH_DATA, _MUCH_DATA = 2, 6, 4
_HOPELESS = 0.1  # Ridges that trail by this much for each observation are given up.
# The most terms: for the cost of one pass over the data, and of the algebra among the terms or
# among few observations.
_PASS_WORK, _USUAL_TERMS, _MOST_TERMS, _DUAL_WORK, _MOST_DUAL = 3e10, 1200, 2400, 2e9, 5000
_MOST_BY_MOMENTS = 3200
_TERMS_PER_OBSERVATION, _TERMS_PER_DEGREE = 0.25, 2.0  # the last: of freedom
_STRETCH = 2.5  # times the terms that a pass affords, if the data fix most of them
_GROUP_FLOATS = 2e8  # in the normal equations of all groups


@dataclass(frozen=True, eq=False)
class Stage:
    """A tuned fit, and what follows from it for its ridges."""

    best: Iterate

    @cached_property
    def turns(self) -> Turns | None:
        """The turns of the ridges, if there are any."""
        space = self.best.space
        return Turns.of(self.best) if len(space.bases) > len(space.axes) else None

    @property
    def criterion(self) -> float:
        """The score, with the price of the ridges' directions."""
        return self.best.criterion + (self.turns.price if self.turns else 0.0)

    @cached_property
    def screening(self) -> Screening:
        """What stands out."""
        return screen(self.best)


def first_stage(obs: Observations, plan: Plan) -> Stage:
    """Fit few terms to a sample of the points, with ridges if the data are likelier so."""
    D, n = obs.U.shape
    sample = obs.thinned(max(_PILOT_OBSERVATIONS * n // obs.count, _PILOT_POINTS))
    counts = plan.counts(_FIRST_CELLS)
    bases = [Modes.of(_axis(obs, plan, d, counts[d]), unit) for d, unit in enumerate(np.eye(D))]
    prior = Prior.first_guess(
        np.array([np.mean(sample.slopes_along(d) ** 2) or obs.signal for d in range(D)])
    )
    scales = first_scales(obs)
    best = _stage(sample, bases, prior, scales, _PILOT_TERMS[0], np.zeros((0, D), dtype=np.int16))
    for size in _PILOT_TERMS[1:]:
        best = grown(best, sample, plan, size, best.best.scales)
    return _with_ridges(best, plan, obs.U)


def first_scales(obs: Observations) -> Array:
    """Return noise scales to start from, which leave room for lack of fit."""
    rough = 1 / (_FIRST_NOISE**2 * obs.signal * obs.mean_weights)
    return np.where([g.level == "exact" for g in obs.groups], PRECISION * rough, rough)


def _axis(obs: Observations, plan: Plan, d: int, count: int) -> Axis:
    if plan.nodes[d] is not None or plan.kinds[d].periodic or plan.placements[d] != "uniform":
        return plan.axis(obs, d, count)
    return Axis(with_kinks(_nodes(count - 1), plan.kinds[d].kinks), plan.kinds[d])


def _nodes(cells: int) -> Array:
    """Return nodes that crowd towards the ends, as the zeros of the modes do."""
    even = np.linspace(0, 1, cells + 1)
    return (even + np.sin(np.pi * even / 2) ** 2) / 2


def _with_ridges(without: Stage, plan: Plan, U: Array) -> Stage:
    plain = without.best
    much_data = U.shape[1] > _MUCH_DATA * plain.obs.U.shape[1]
    directions = leading_directions(plain, much_data)
    if not len(directions):
        return without
    ridges = [ridge(direction, _nodes(_FIRST_CELLS), U) for direction in directions]
    # Each starts as strong as the strongest axis, and takes over from the axes as far as it can.
    own = plain.prior.own
    strongest = own[np.argmax(own[:, 0] + 2 * own[:, 1] + own[:, 2])] + [0, 1, 0, 0]
    prior = plain.prior.with_bases(np.tile(strongest, (len(ridges), 1)))
    size = _PILOT_TERMS[-1]
    held = held_terms(plain)[: size // 4]
    best = _stage(plain.obs, plain.space.bases + ridges, prior, plain.scales, size, held)
    for _ in range(_RIDGE_STAGES_IN_MUCH_DATA if much_data else _RIDGE_STAGES):
        hope = best.criterion - (best.turns.gain if best.turns else 0.0)
        if hope > plain.criterion + _HOPELESS * plain.obs.count:
            return without
        best = grown(best, plain.obs, plan, size, best.best.scales)
    return best if best.criterion < plain.criterion else without


def grown(stage: Stage, obs: Observations, plan: Plan, size: int, scales: Array) -> Stage:
    """Take one step: turn any ridges, refine the nodes, and choose the terms afresh."""
    best, turns = stage.best, stage.turns
    bases = turns.turned() if turns else best.space.bases
    reached = ranks_of(bases, best.space.terms[best.determined > 0.5]).max(axis=0, initial=0)
    held = np.unique(np.vstack([stage.screening.terms, held_terms(best)[: 3 * size // 4]]), axis=0)
    held_reach = ranks_of(bases, held).max(axis=0, initial=0)
    by_moments = _suits_moments(obs, bases)
    for e, basis in enumerate(bases):
        cells, ring = basis.axis.n_cells, basis.axis.kind.periodic
        automatic = basis.oblique or e in plan.automatic
        wanted = _CELLS_PER_RANK * (1 + ring) * reached[e]
        if by_moments:
            furthest = _FURTHER * held_reach[e] + _FIRST_RANKS
            wanted = max(moments.CELLS_PER_DEGREE * (1 + ring) * furthest, moments.FEWEST_CELLS)
        if automatic and wanted > cells <= _MOST_CELLS / 2:
            finer = basis.axis
            while wanted > finer.n_cells <= _MOST_CELLS / 2:
                finer = finer.with_nodes(halved(finer.nodes))
            bases = [*bases[:e], Modes.of(finer, basis.direction, basis.origin), *bases[e + 1 :]]
    prior = stage.screening.prior
    if obs.count > _PILOT_OBSERVATIONS * 2 and len(bases) in _BASES_FOR_EVERY_PAIR:
        prior = prior.with_every_pair()
    return _stage(obs, bases, prior, scales, size, held)


def _suits_moments(obs: Observations, bases: list[Modes]) -> bool:
    """Return whether the data are so many, on so few axes, that moments should sum them."""
    plain = len(bases) == len(obs.U) <= moments.MOST_AXES and obs.probes.at_points
    return plain and obs.count > _PILOT_OBSERVATIONS


def _stage(
    obs: Observations, bases: list[Modes], prior: Prior, scales: Array, size: int, held: Index
) -> Stage:
    """Fit the terms that are `held`, and the best of those that lie within reach of them."""
    fewest = _TERMS_PER_AXIS * len(bases)
    held = np.pad(held, ((0, 0), (0, len(bases) - held.shape[1])))
    terms, ratios = candidates(obs, bases, prior, scales, held, max(size, fewest))
    # In a small fit, what passes for noise may be the terms that it lacks.
    count = max(
        np.count_nonzero(ratios > _VISIBLE), fewest - len(held), _PILOT_TERMS[-1] - len(held)
    )
    terms = np.vstack([held, terms[: min(count, max(size - len(held), fewest // 2))]])
    return fit_terms(obs, SparseSpace(bases, with_constant(terms)), prior, scales)


def held_terms(best: Iterate) -> Index:
    """Return the terms on which the data have had a say."""
    order = np.argsort(-best.determined[1:], kind="stable") + 1
    return best.space.terms[order[best.determined[order] > _HELD]]


def candidates(
    obs: Observations, bases: list[Modes], prior: Prior, scales: Array, held: Index, count: int
) -> tuple[Index, Array]:
    """Return the best further terms, with their squared signal-to-noise ratios.

    The prior is not trusted far beyond the terms that it was tuned on.
    """
    ranks = ranks_of(bases, held)
    reach = ranks.max(axis=0, initial=0)
    for e, rank in prior.singles:
        reach[e] = max(reach[e], rank)
    limits = _FURTHER * reach + _FIRST_RANKS
    near = [
        b.first(np.searchsorted(b.ranks, top, "right"))
        for b, top in zip(bases, limits, strict=True)
    ]
    degree = _FURTHER * max(ranks.sum(axis=1).max(initial=0), reach.max()) + _FIRST_RANKS
    terms, ratios = prior.leading_terms(
        near, strengths_of(obs, scales, bases), count + len(held), degree
    )
    known = {term.tobytes() for term in held}
    new = np.array([term.tobytes() not in known for term in terms])
    return terms[new][:count], ratios[new][:count]


def with_constant(terms: Index) -> Index:
    """Put the constant first."""
    return np.pad(terms, ((1, 0), (0, 0)))


def fit_terms(obs: Observations, space: SparseSpace, prior: Prior, scales: Array) -> Stage:
    """Tune the prior and the noise levels on these terms."""
    return retuned(Evidence(obs, space, prior), obs, scales, prior)


def retuned(evidence: Evidence, obs: Observations, scales: Array, prior: Prior) -> Stage:
    """Descend for as many steps as the cost allows."""
    size = evidence.space.size
    work = 2 * obs.count**2 * size if evidence.dual else size**3
    steps = int(np.clip(_TUNING_WORK / work, _FEWEST_STEPS, _PILOT_STEPS))
    with one_blas_thread(work < 2e8):
        return Stage(evidence.tuned(obs, scales, prior, _TOLERANCE, steps))


def samples(obs: Observations, pilot: Observations) -> list[Observations]:
    """Return the points for each stage after the pilot's. The last stage has them all."""
    found = [obs]
    while (count := found[0].U.shape[1] // _SAMPLE_GROWTH) > 2 * pilot.U.shape[1]:
        found.insert(0, obs.thinned(count))
    return found


def most_terms(obs: Observations, best: Iterate) -> int:
    """Return how many terms the data are worth, and the budget allows."""
    space = best.space
    by_pass = np.sqrt(_PASS_WORK / obs.U.shape[1] / pairs_per_point(obs, space))
    most = _MOST_TERMS
    if np.isfinite(moments.work_by_moments(obs, space)):
        by_pass = most = _MOST_BY_MOMENTS
    by_data = max(_TERMS_PER_OBSERVATION * obs.count, _USUAL_TERMS)
    by_memory = np.sqrt(_GROUP_FLOATS / len(best.obs.groups))
    size = min(
        np.clip(_TERMS_PER_DEGREE * best.solved.edf.sum(), by_pass, _STRETCH * by_pass),
        by_data,
        by_memory,
        most,
    )
    dual = int(min(_DUAL_WORK / obs.count**2, _MOST_DUAL))
    return dual if dual > size and works_among_observations(obs, dual) else int(size)
