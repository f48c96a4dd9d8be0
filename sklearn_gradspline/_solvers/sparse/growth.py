"""Choose the terms of a sparse fit in stages.

A *coordinate* is an axis or a ridge (an oblique direction), and its *basis* is a sequence of
splines from smooth to rough, the *modes*. A mode's *rank* is its polynomial degree, or on a
periodic axis its number of periods. A *term* is a product of one mode from each basis, and is
stored as a row of their indices.

Each *stage* keeps the terms that the data have informed, adds those to which the prior gives the
largest signal-to-noise ratios, and tunes the prior and the noise again. The first stages, the
*pilot*, use a small sample of the points.

The *criterion* is -2 log of the marginal likelihood, and `scales` are the factors on the weights of
the groups of observations.
"""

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
from .design import information_by_coordinate
from .evidence import MOST_SQUARED_SNR, Evidence, Iterate, works_among_observations
from .normals import pairs_per_point
from .prior import Prior, ranks_of
from .ridges import RidgeUpdate, leading_directions, ridge, smoothest_ridge_terms
from .screening import Screening, screen

# The pilot uses a sample of about this many observations. A cost trade-off.
_PILOT_OBSERVATIONS = 8000
# The sample has at least this many points, however many axes there are. A heuristic.
_PILOT_POINTS = 400
# The stages of the pilot have these numbers of terms. A cost trade-off.
_PILOT_TERMS = (200, 400)
# Each sample after the pilot's has this many times the points of the one before. A cost trade-off.
_SAMPLE_GROWTH = 6
# The noise is first taken to be this share of the RMS slope. A heuristic.
_FIRST_NOISE = 0.1

# An automatic axis starts with this many cells. Chosen by judgement.
_FIRST_CELLS = 16
# The cells of an axis are halved only while that gives at most this many. A cost trade-off.
_MOST_CELLS = 128
# An axis needs this many cells for each rank that the data determine, or twice as many if it is
# periodic. A heuristic.
_CELLS_PER_RANK = 2.5

# A stage aims at no fewer than this many terms for each coordinate. A heuristic.
_TERMS_PER_AXIS = 8
# A term with a smaller squared signal-to-noise ratio is left out of the fit. A heuristic.
_LEAST_SQUARED_SNR = 0.08
# A term is retained for the next stage if the data remove more than this share of its prior
# variance. A heuristic.
_RETAINED = 0.2
# A term counts as determined if the data remove more than this share of its prior variance, and so
# outweigh the prior.
_DETERMINED = 0.5
# New terms may have up to this multiple of the highest retained rank, plus `_EXTRA_RANKS`. A
# heuristic.
_RANK_GROWTH = 1.4
# This many ranks are allowed beyond that multiple, and so in the first stage. A heuristic.
_EXTRA_RANKS = 5
# With more observations than this, the prior gets further parameters, as follows. A heuristic.
_OBSERVATIONS_FOR_RICH_PRIOR = 2 * _PILOT_OBSERVATIONS
# With these numbers of coordinates it gets one for every rank that the data determine. Each rank is
# then shared by hundreds of terms, whose sizes a smooth decay describes poorly. A heuristic.
_BASES_FOR_EVERY_RANK = range(1, 5)
# With these numbers it gets one for every pair of coordinates. More coordinates would have too
# many. A heuristic.
_BASES_FOR_EVERY_PAIR = range(5, 13)

# Tuning stops once a Newton step is expected to lower the criterion by less than this. Chosen by
# judgement.
_TOLERANCE = 2.0
# The Newton steps of one stage may take about this many multiplications. A cost trade-off.
_TUNING_WORK = 4e9
# At least this many steps are allowed, whatever they cost. Chosen by judgement.
_FEWEST_STEPS = 2
# At most this many steps are allowed, however cheap they are. Chosen by judgement.
_MOST_STEPS = 12
# Below this many multiplications in a step, a second BLAS thread would only slow it down. A cost
# trade-off.
_ONE_THREAD_WORK = 2e8

# A fit with more effective degrees of freedom than this for each term has too few terms. A
# heuristic.
_SATURATED = 0.8

# The pilot spends this many stages on updating the ridges' directions. A cost trade-off.
_RIDGE_STAGES = 2
# It spends this many on large data, where each later stage costs far more. A cost trade-off.
_RIDGE_STAGES_IN_MUCH_DATA = 6
# Data count as large if they have more than this multiple of the pilot's points. A heuristic.
_MUCH_DATA = 4
# Ridges are abandoned if the criterion predicted for them exceeds the one without them by this much
# for each observation. A heuristic.
_MOST_RIDGE_DEFICIT = 0.1
# Ridges are kept if they lower the criterion by this much for each effective degree of freedom.
# They have had more stages in which to choose their terms, which gives them a small lead on any
# data. It is tuned on test functions, where a smaller lead mostly gave a larger error.
_LEAST_RIDGE_LEAD = 2.0

# The limits below bound the number of terms. All are cost trade-offs.
# One pass over the points, to sum the normal equations, may take about this many operations.
_PASS_WORK = 3e10
# A fit may have this many terms for each effective degree of freedom, even if a pass then exceeds
# `_PASS_WORK`.
_TERMS_PER_EDF = 2.0
# That allowance ends at this multiple of the terms that `_PASS_WORK` affords.
_STRETCH = 2.5
# It also ends at this many terms, since a search holds a dozen matrices of that order at once.
_MOST_STRETCHED = 1500
# A fit may have this many terms for each observation, or `_USUAL_TERMS` if that is more.
_TERMS_PER_OBSERVATION = 0.25
# The number of observations never limits a fit to fewer terms than this.
_USUAL_TERMS = 1200
# A fit whose normal equations are summed point by point has at most this many terms.
_MOST_TERMS = 2400
# A fit whose normal equations come from polynomial moments has at most this many terms.
_MOST_BY_MOMENTS = 3200
# The normal matrices of all groups together hold at most this many floats.
_GROUP_FLOATS = 2e8
# For a fit in the space of the observations, the terms times the square of the number of
# observations are at most this.
_DUAL_WORK = 2e9
# Such a fit has at most this many terms.
_MOST_DUAL = 5000


@dataclass(frozen=True, eq=False)
class Stage:
    """A tuned fit of one set of terms, with the changes that it suggests for the next stage."""

    best: Iterate  #: The solution at the tuned parameters.

    @cached_property
    def ridge_update(self) -> RidgeUpdate | None:
        """The Gauss-Newton update of the ridges' directions, or None if there are no ridges."""
        space = self.best.space
        return RidgeUpdate.of(self.best) if len(space.bases) > len(space.axes) else None

    @property
    def criterion(self) -> float:
        """The criterion, plus the complexity penalty for the ridges' directions."""
        return self.best.criterion + (self.ridge_update.penalty if self.ridge_update else 0.0)

    @property
    def saturated(self) -> bool:
        """Whether the data determine nearly every term, which suggests that more are needed."""
        return bool(self.best.solved.edf.sum() >= _SATURATED * self.best.space.size)

    @cached_property
    def screening(self) -> Screening:
        """The terms that the data show to be larger than the prior expects."""
        return screen(self.best)


def first_stage(obs: Observations, plan: Plan) -> Stage:
    """Run the pilot on a sample of the points, and add ridges if they fit clearly better."""
    D, n = obs.U.shape
    sample = obs.thinned(max(_PILOT_OBSERVATIONS * n // obs.count, _PILOT_POINTS))
    counts = plan.counts(_FIRST_CELLS)
    bases = [Modes.of(_axis(obs, plan, d, counts[d]), unit) for d, unit in enumerate(np.eye(D))]
    mean_squares = [np.mean(sample.slopes_along(d) ** 2) or obs.mean_square_slope for d in range(D)]
    prior = Prior.first_guess(np.array(mean_squares))
    no_terms = np.zeros((0, D), dtype=np.int16)
    stage = _stage(sample, bases, prior, first_scales(obs), _PILOT_TERMS[0], no_terms)
    for size in _PILOT_TERMS[1:]:
        stage = grown(stage, sample, plan, size, stage.best.scales)
    return _with_ridges(stage, plan, obs)


def first_scales(obs: Observations) -> Array:
    """Return (groups,) scales to start from, with enough noise to allow for lack of fit."""
    rough = 1 / (_FIRST_NOISE**2 * obs.mean_square_slope * obs.mean_weights)
    return np.where([g.level == "exact" for g in obs.groups], MOST_SQUARED_SNR * rough, rough)


def _axis(obs: Observations, plan: Plan, d: int, count: int) -> Axis:
    """Return axis d with `count` nodes. Nodes that would be uniform are made denser at the ends."""
    if plan.nodes[d] is not None or plan.kinds[d].periodic or plan.placements[d] != "uniform":
        return plan.axis(obs, d, count)
    return Axis(with_kinks(_nodes(count - 1), plan.kinds[d].kinks), plan.kinds[d])


def _nodes(cells: int) -> Array:
    """Return nodes on [0, 1] that are denser towards the ends, as the zeros of the modes are."""
    even = np.linspace(0, 1, cells + 1)
    return (even + np.sin(np.pi * even / 2) ** 2) / 2


def _with_ridges(without: Stage, plan: Plan, obs: Observations) -> Stage:
    """Return a stage with ridge coordinates if they serve better, and otherwise `without`.

    `obs` holds all points, which the ridges' nodes must cover, and not only the sample.
    """
    plain = without.best
    much_data = obs.U.shape[1] > _MUCH_DATA * plain.obs.U.shape[1]
    directions = leading_directions(plain, much_data)
    if not len(directions):
        return without
    ridges = [ridge(direction, _nodes(_FIRST_CELLS), obs.U) for direction in directions]
    # Each ridge starts with the parameters of the axis whose quadratic mode has the most prior
    # variance. Its log variance is raised by 1 for each rank, so that it explains what it can in
    # place of the axes.
    of_axes = plain.prior.per_basis
    quadratic_log_variances = of_axes[:, 0] + 2 * of_axes[:, 1] + of_axes[:, 2]
    of_ridge = of_axes[np.argmax(quadratic_log_variances)] + [0, 1, 0, 0]
    prior = plain.prior.with_bases(np.tile(of_ridge, (len(ridges), 1)))
    # At most a quarter of the terms are carried over, which leaves room for those of the ridges.
    size = _PILOT_TERMS[-1]
    retained = np.pad(retained_terms(plain)[: size // 4], ((0, 0), (0, len(ridges))))
    if not much_data:
        # A prior that was tuned without ridges may give their terms so little variance that none is
        # chosen. Small data get too few stages to correct that, so the smoothest are forced in.
        retained = np.vstack([retained, smoothest_ridge_terms(len(obs.U), len(ridges))])
    stage = _stage(plain.obs, plain.space.bases + ridges, prior, plain.scales, size, retained)
    for _ in range(_RIDGE_STAGES_IN_MUCH_DATA if much_data else _RIDGE_STAGES):
        update = stage.ridge_update
        predicted = stage.criterion - (update.predicted_fall if update else 0.0)
        if predicted > plain.criterion + _MOST_RIDGE_DEFICIT * plain.obs.count:
            return without
        stage = grown(stage, plain.obs, plan, size, stage.best.scales)
    if stage.saturated and _suits_moments(obs, plain.space.bases):
        # Many more terms are needed even with ridges. Those are affordable only if the normal
        # equations are summed from polynomial moments (see `moments.py`), which ridges rule out.
        return without
    lead = plain.criterion - stage.criterion
    return stage if lead > _LEAST_RIDGE_LEAD * stage.best.solved.edf.sum() else without


def grown(stage: Stage, obs: Observations, plan: Plan, size: int, scales: Array) -> Stage:
    """Return the next stage: update any ridges, refine the nodes, and choose up to `size` terms."""
    best, update = stage.best, stage.ridge_update
    bases = update.updated_bases() if update else best.space.bases
    # At most three quarters of the terms are carried over, which leaves room for new ones.
    carried_over = retained_terms(best)[: 3 * size // 4]
    retained = np.unique(np.vstack([stage.screening.terms, carried_over]), axis=0)
    bases = _with_finer_nodes(bases, best, retained, obs, plan)
    prior = stage.screening.prior
    if obs.count > _OBSERVATIONS_FOR_RICH_PRIOR:
        if len(bases) in _BASES_FOR_EVERY_RANK:
            prior = prior.with_every_rank(highest_determined_ranks(best, bases))
        elif len(bases) in _BASES_FOR_EVERY_PAIR:
            prior = prior.with_every_pair()
    return _stage(obs, bases, prior, scales, size, retained)


def _with_finer_nodes(
    bases: list[Modes], best: Iterate, retained: Index, obs: Observations, plan: Plan
) -> list[Modes]:
    """Return the bases, with automatic cells halved until they resolve the modes in use."""
    determined_ranks = highest_determined_ranks(best, bases)
    retained_ranks = ranks_of(bases, retained).max(axis=0, initial=0)
    by_moments = _suits_moments(obs, bases)
    refined = list(bases)
    for e, basis in enumerate(bases):
        cells, periodic = basis.axis.n_cells, basis.axis.kind.periodic
        automatic = basis.oblique or e in plan.automatic
        wanted = _CELLS_PER_RANK * (1 + periodic) * determined_ranks[e]
        if by_moments:
            # Moments need every mode that the next stage may use to be close to a polynomial.
            highest = _RANK_GROWTH * retained_ranks[e] + _EXTRA_RANKS
            wanted = max(moments.CELLS_PER_DEGREE * (1 + periodic) * highest, moments.FEWEST_CELLS)
        if automatic and wanted > cells <= _MOST_CELLS / 2:
            finer = basis.axis
            while wanted > finer.n_cells <= _MOST_CELLS / 2:
                finer = finer.with_nodes(halved(finer.nodes))
            refined[e] = Modes.of(finer, basis.direction, basis.origin)
    return refined


def highest_determined_ranks(best: Iterate, bases: list[Modes]) -> Index:
    """Return the (bases,) highest ranks among the terms that the data determine."""
    determined = best.space.terms[best.determined > _DETERMINED]
    return ranks_of(bases, determined).max(axis=0, initial=0)


def _suits_moments(obs: Observations, bases: list[Modes]) -> bool:
    """Return whether the points are many enough, and the axes few enough, to use `moments.py`."""
    plain = len(bases) == len(obs.U) <= moments.MOST_AXES and obs.probes.at_points
    return plain and obs.count > _PILOT_OBSERVATIONS


def _stage(
    obs: Observations, bases: list[Modes], prior: Prior, scales: Array, size: int, retained: Index
) -> Stage:
    """Fit the `retained` terms and the best further ones, up to about `size` in all."""
    fewest = _TERMS_PER_AXIS * len(bases)
    terms, ratios = candidates(obs, bases, prior, scales, retained, max(size, fewest))
    # A small fit may take missing terms for noise, and so underrate the ratios. It is therefore
    # filled up to a minimum size whatever they are.
    above_noise = np.count_nonzero(ratios > _LEAST_SQUARED_SNR)
    wanted = max(above_noise, fewest - len(retained), _PILOT_TERMS[-1] - len(retained))
    room = max(size - len(retained), fewest // 2)
    terms = np.vstack([retained, terms[: min(wanted, room)]])
    return fit_terms(obs, SparseSpace(bases, with_constant(terms)), prior, scales)


def retained_terms(best: Iterate) -> Index:
    """Return the terms that the data have informed, best determined first, without the constant."""
    order = np.argsort(-best.determined[1:], kind="stable") + 1
    return best.space.terms[order[best.determined[order] > _RETAINED]]


def candidates(
    obs: Observations, bases: list[Modes], prior: Prior, scales: Array, retained: Index, count: int
) -> tuple[Index, Array]:
    """Return up to `count` further terms, (k, bases), and their squared signal-to-noise ratios.

    The largest ratio comes first. The ranks are limited to somewhat above those of the `retained`
    terms, since the prior is unreliable far beyond the terms that it was tuned on.
    """
    ranks = ranks_of(bases, retained)
    highest = ranks.max(axis=0, initial=0)
    for e, rank in prior.singles:
        highest[e] = max(highest[e], rank)
    limits = _RANK_GROWTH * highest + _EXTRA_RANKS
    allowed = [
        basis.first(np.searchsorted(basis.ranks, limit, "right"))
        for basis, limit in zip(bases, limits, strict=True)
    ]
    highest_total = max(ranks.sum(axis=1).max(initial=0), highest.max())
    total_limit = _RANK_GROWTH * highest_total + _EXTRA_RANKS
    information = information_by_coordinate(obs, scales, bases)
    terms, ratios = prior.leading_terms(allowed, information, count + len(retained), total_limit)
    known = {term.tobytes() for term in retained}
    new = np.array([term.tobytes() not in known for term in terms])
    return terms[new][:count], ratios[new][:count]


def with_constant(terms: Index) -> Index:
    """Return the terms with the constant term, a row of zeros, put before them."""
    return np.pad(terms, ((1, 0), (0, 0)))


def fit_terms(obs: Observations, space: SparseSpace, prior: Prior, scales: Array) -> Stage:
    """Return the stage that has the terms of `space`, tuned from `prior` and `scales`."""
    return retuned(Evidence(obs, space, prior), obs, scales, prior)


def retuned(evidence: Evidence, obs: Observations, scales: Array, prior: Prior) -> Stage:
    """Tune the prior and the scales by as many Newton steps as `_TUNING_WORK` allows."""
    size = evidence.space.size
    work = 2 * obs.count**2 * size if evidence.dual else size**3
    steps = int(np.clip(_TUNING_WORK / work, _FEWEST_STEPS, _MOST_STEPS))
    with one_blas_thread(work < _ONE_THREAD_WORK):
        return Stage(evidence.tuned(obs, scales, prior, _TOLERANCE, steps))


def samples(obs: Observations, pilot: Observations) -> list[Observations]:
    """Return the growing samples that follow the pilot's. The last is `obs` itself."""
    found = [obs]
    while (count := found[0].U.shape[1] // _SAMPLE_GROWTH) > 2 * pilot.U.shape[1]:
        found.insert(0, obs.thinned(count))
    return found


def most_terms(obs: Observations, best: Iterate) -> int:
    """Return the most terms that the amount of data, the time and the memory allow."""
    space = best.space
    by_pass = np.sqrt(_PASS_WORK / obs.U.shape[1] / pairs_per_point(obs, space))
    most = _MOST_TERMS
    if np.isfinite(moments.work_by_moments(obs, space)):
        by_pass = most = _MOST_BY_MOMENTS
    stretched = min(_TERMS_PER_EDF * best.solved.edf.sum(), _STRETCH * by_pass, _MOST_STRETCHED)
    by_time = max(by_pass, stretched)
    by_data = max(_TERMS_PER_OBSERVATION * obs.count, _USUAL_TERMS)
    by_memory = np.sqrt(_GROUP_FLOATS / len(best.obs.groups))
    size = min(by_time, by_data, by_memory, most)
    # A fit in the space of few observations can afford more terms.
    dual = int(min(_DUAL_WORK / obs.count**2, _MOST_DUAL))
    return dual if dual > size and works_among_observations(obs, dual) else int(size)
