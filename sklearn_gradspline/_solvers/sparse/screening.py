"""Find the terms of a sparse fit that are much larger than its prior expects.

A *term* is a product of one spline (a *mode*) of each coordinate, and its *factors* are the modes
that are not constant. A mode's *rank* is its degree, or on a periodic axis its number of periods.

The prior variance varies smoothly with the ranks, so it may underrate one strong mode or one strong
interaction of two coordinates. Score tests on the residuals find such terms outside the fit, and
the coefficients show them within it. The prior then gets a parameter for that mode or that pair.
"""

from dataclasses import dataclass, replace

import numpy as np
from sklearn.utils import gen_batches

from ..._typing import Array, Index
from .design import information_by_coordinate, mix_of
from .evidence import Iterate
from .prior import Prior, ranks_of

# Terms with one factor are tested up to this rank. A cost trade-off.
_SINGLE_RANK = 24
# Terms with two factors are tested up to this rank in each. A cost trade-off.
_PAIR_RANK = 3
# The largest of N tests under pure noise has a χ² of about 2 log N. A term is significant if it
# exceeds that by this much. Chosen by judgement.
_MARGIN = 4.0
# The share of a term's prior variance that the data remove is taken as at least this, since less is
# rounding error.
_LEAST_DETERMINED = 1e-9
# A term is underrated if its squared coefficient exceeds this multiple of the expected one, which
# is about 3.5 standard deviations. Chosen by judgement.
_UNDERRATED = 12.0
# The score tests use about this many points at most. A cost trade-off.
_MOST_POINTS = 10_000
# Their sums are taken over this many points at a time, which bounds the memory.
_BATCH_POINTS = 1000
# One screening adds at most this many terms, and this many parameters. A cost trade-off.
_MOST_NEW = 100


@dataclass(frozen=True, eq=False)
class Screening:
    """The changes to the prior and to the terms that a fit suggests."""

    prior: Prior  #: The fit's prior, with a parameter for each underrated pair or mode.
    terms: Index  #: (k, coordinates): the terms that are significant in the residuals.
    predicted_fall: float  #: The sum of their χ² beyond the threshold of significance.


def screen(best: Iterate) -> Screening:
    """Find the terms that are significant in the residuals, and the underrated ones in the fit."""
    prior, space = best.prior, best.space
    wanted, squares, excess = _score_tests(best)
    # A term in the fit is judged as if it alone had been left out. Dividing its coefficient by
    # `determined` undoes the shrinkage by its prior. The constant, term 0, is not judged.
    determined = np.maximum(best.determined, _LEAST_DETERMINED)
    excess_in_fit = best.solved.w**2 / determined - _UNDERRATED
    large = np.flatnonzero(excess_in_fit[1:] > 0) + 1
    ranks = ranks_of(space.bases, np.vstack([wanted, space.terms[large]]))
    squares = np.r_[squares, (best.coef / determined)[large] ** 2]
    if not len(ranks):
        return Screening(prior, wanted, 0.0)
    # A new parameter starts at the value that matches the prior variance of its most significant
    # term to the squared coefficient.
    log_ratios = np.log(squares) - prior.log_variances(ranks)
    pairs: dict[tuple[int, int], float] = {}
    singles: dict[tuple[int, int], float] = {}
    for t in np.argsort(-np.r_[excess, excess_in_fit[large]])[:_MOST_NEW]:
        present = np.flatnonzero(ranks[t]).tolist()
        underrated = log_ratios[t] > np.log(_UNDERRATED)
        if underrated and len(present) == 1:
            singles.setdefault((present[0], int(ranks[t, present[0]])), log_ratios[t])
        elif underrated and len(present) == 2:
            pairs.setdefault((present[0], present[1]), log_ratios[t])
    prior = replace(prior, pairs=pairs | prior.pairs, singles=singles | prior.singles)
    return Screening(prior, wanted, float(excess.sum()))


def _score_tests(best: Iterate) -> tuple[Index, Array, Array]:
    """Test the terms with one or two factors against the residuals.

    Returns the k significant terms, (k, coordinates), the squares of their estimated coefficients,
    (k,), and their χ² beyond the threshold of significance, (k,).
    """
    obs, space = best.obs.thinned(_MOST_POINTS), best.space
    residuals = obs.targets - obs.probes.evaluate(space, best.coef)
    weighted = obs.weigh(residuals[..., None], best.scales)[..., 0]
    by_coordinate = (mix_of(obs.probes, space).swapaxes(1, 2) @ weighted.T[..., None])[..., 0].T

    # These arrays have one row for each possible factor.
    counts = [np.searchsorted(b.ranks, _SINGLE_RANK, "right") for b in space.bases]
    bases = [b.first(int(count)) for b, count in zip(space.bases, counts, strict=True)]
    basis = np.repeat(np.arange(len(bases)), [len(b) - 1 for b in bases])
    mode = np.concatenate([np.arange(1, len(b)) for b in bases])
    rank = np.concatenate([b.ranks[1:] for b in bases])
    mean_square_slopes = np.concatenate([b.energies[1:] for b in bases])
    information = (
        information_by_coordinate(obs, best.scales, space.bases)[basis] * mean_square_slopes
    )

    # The tests are of every single factor, and then of every pair (a, b) of low factors from
    # different coordinates. By the product rule, the score of a pair has two parts.
    low = np.flatnonzero(rank <= _PAIR_RANK)
    a, b = np.nonzero(basis[low, None] < basis[low])
    # A score's variance is estimated from its own summands, so the noise level need not be right.
    scores, variances = totals = np.zeros((2, len(rank) + len(a)))
    for rows in gen_batches(obs.U.shape[1], _BATCH_POINTS):
        values, point_scores = (
            np.vstack([each.at(each.coordinate(obs.U[:, rows]), nu)[1:] for each in bases])
            for nu in (0, 1)
        )
        # A factor's slope times the weighted residual is that point's part of the factor's score.
        point_scores *= by_coordinate[basis, rows]
        for total, power in zip(totals, (1, 2), strict=True):
            summands = point_scores**power
            of_pairs = summands[low] @ values[low].T ** power
            total += np.r_[summands.sum(axis=1), (of_pairs + of_pairs.T)[a, b]]
    excess = scores**2 / (variances + 1e-300)
    excess -= 2 * np.log(len(excess)) + _MARGIN

    # These are the two factors of each tested term. A single factor is listed as both.
    first, second = (np.r_[np.arange(len(rank)), low[side]] for side in (a, b))
    coef = scores / (information[first] + (first != second) * information[second] + 1e-300)
    found = np.argsort(-excess)[: min(np.count_nonzero(excess > 0), _MOST_NEW)]
    terms = np.zeros((len(found), len(bases)), dtype=np.int16)
    for side in (first[found], second[found]):
        terms[np.arange(len(found)), basis[side]] = mode[side]
    return terms, coef[found] ** 2, excess[found]
