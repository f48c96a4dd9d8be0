"""The prior variance of each term of a sparse fit, and the search for the largest terms.

Each coordinate has a *basis* of splines from smooth to rough, the *modes*, of which the first is
constant. A mode's *rank* r is its polynomial degree, or on a periodic axis its number of periods. A
*term* is a product of one mode from each basis, and its *factors* are the modes that are not
constant. Its coefficient is Gaussian with mean zero and

    log variance = unit + features · θ.

For a term with k factors, the parameters θ and the features that they multiply are these:

- Seven shared parameters multiply 1, k - 1, [k > 1], log (Σ r)!, Σ (r - 1), Σ log r! and Σ log r.
  The sums run over the factors, and [ ] is 1 if its condition holds and otherwise 0.
- Four parameters for each basis multiply [r > 0], r, [r > 1] and [r > 0 and k > 1], where r is the
  rank of the term's mode in that basis.
- A pair of bases may have a parameter, which applies to the terms that have factors from both.
- A single rank of a basis may have a parameter, which applies to the terms with such a factor.

The parameters have independent Gaussian priors of their own, the *hyperprior*.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import combinations

import numpy as np
from scipy.special import gammaln

from ..._spline.modes import Modes
from ..._typing import Array, Index

# The hyperprior's means for the shared parameters, in the order above. They make the log variance
# fall with each further factor and each further rank. Chosen by judgement.
_SHARED_MEANS = np.array([0.0, -3.0, 0.0, 0.0, -1.5, 0.0, 0.0])
# The hyperprior's standard deviations for the shared parameters. Chosen by judgement.
_SHARED_SPREADS = np.array([6.0, 2.5, 2.0, 0.7, 1.5, 0.7, 2.0])
# The hyperprior's standard deviations for the four parameters of a basis, whose means are 0. Chosen
# by judgement.
_PER_BASIS_SPREADS = np.array([3.0, 1.2, 1.5, 1.5])
# The hyperprior's standard deviation for the parameter of a pair or of a single rank, whose mean is
# 0. Chosen by judgement.
_EXTRA_SPREAD = 4.0
# The first guess gives each axis at least this share of the steepest axis's mean square slope. A
# heuristic.
_LEAST_SLOPE_SHARE = 1e-4

# A term has at most this many factors. A cost trade-off.
_MOST_FACTORS = 6
# At most this many modes may enter terms with several factors. A cost trade-off.
_MOST_CANDIDATES = 500
# The search adds no further factor to a product whose log squared signal-to-noise ratio is more
# than this below that of the last term to be selected so far. A heuristic.
_MARGIN = 1.0
# The log of a squared signal-to-noise ratio is capped at this, so that the ratio cannot overflow.
_MOST_LOG_RATIO = 600


@dataclass(frozen=True, eq=False)
class Prior:
    """The parameters that give every term its prior variance."""

    unit: float  #: The log variance of a typical linear term. It is not tuned.
    shared: Array  #: (7,)
    per_basis: Array  #: (bases, 4)
    #: The parameters of pairs, by the indices of the two bases.
    pairs: dict[tuple[int, int], float] = field(default_factory=dict)
    #: The parameters of single ranks, by the index of the basis and the rank.
    singles: dict[tuple[int, int], float] = field(default_factory=dict)

    @classmethod
    def first_guess(cls, slopes: Array) -> "Prior":
        """Return a prior whose linear terms match the (D,) mean square slopes along the axes."""
        # The linear mode with unit variance on [0, 1] has the squared slope 12.
        logs = np.log(np.maximum(slopes, _LEAST_SLOPE_SHARE * slopes.max() + 1e-300) / 12)
        unit = float(np.average(logs, weights=np.exp(logs - logs.max())))
        return cls(unit, _SHARED_MEANS, np.outer(logs - unit, [1.0, 0, 0, 0]))

    @property
    def theta(self) -> Array:
        """The parameters θ as one vector, in the order of the fields."""
        return np.r_[
            self.shared, self.per_basis.ravel(), *self.pairs.values(), *self.singles.values()
        ]

    def at(self, theta: Array) -> "Prior":
        """Return a prior with the same set of parameters, and the values `theta`."""
        ends = np.cumsum([len(self.shared), self.per_basis.size, len(self.pairs)])
        shared, per_basis, pairs, singles = np.split(theta, ends)
        return Prior(
            self.unit,
            shared,
            per_basis.reshape(self.per_basis.shape),
            dict(zip(self.pairs, pairs, strict=True)),
            dict(zip(self.singles, singles, strict=True)),
        )

    def hyperprior(self) -> tuple[Array, Array]:
        """Return the hyperprior's mean and precision for each entry of `theta`."""
        extra = np.full(len(self.pairs) + len(self.singles), _EXTRA_SPREAD)
        spreads = np.concatenate(
            [_SHARED_SPREADS, *[_PER_BASIS_SPREADS] * len(self.per_basis), extra]
        )
        return np.concatenate(
            [_SHARED_MEANS, np.zeros(len(spreads) - len(_SHARED_MEANS))]
        ), spreads**-2

    def with_bases(self, per_basis: Array) -> "Prior":
        """Return the prior with k more coordinates, which have these (k, 4) parameters."""
        return replace(self, per_basis=np.vstack([self.per_basis, per_basis]))

    def with_every_pair(self) -> "Prior":
        """Return the prior with a parameter for every pair of coordinates. New ones start at 0."""
        every = dict.fromkeys(combinations(range(len(self.per_basis)), 2), 0.0)
        return replace(self, pairs=every | self.pairs)

    def with_every_rank(self, highest: Index) -> "Prior":
        """Return the prior with a parameter for each rank up to the (bases,) `highest`.

        New ones start at 0. Rank 1 needs none, since the basis's own parameter frees it.
        """
        ranks = [(e, rank) for e, top in enumerate(highest.tolist()) for rank in range(2, top + 1)]
        return replace(self, singles=dict.fromkeys(ranks, 0.0) | self.singles)

    def features(self, ranks: Index) -> Array:
        """Return the (terms, parameters) features of terms with these (terms, bases) ranks."""
        present = ranks > 0
        n_factors = present.sum(axis=1)
        interacting = present & (n_factors > 1)[:, None]
        per_basis = np.stack([present, ranks, ranks > 1, interacting], axis=2)
        return np.column_stack(
            [
                n_factors > 0,
                np.maximum(n_factors - 1, 0),
                n_factors > 1,
                gammaln(ranks.sum(axis=1) + 1),
                _rank_features(np.arange(ranks.max() + 1))[ranks].sum(axis=1),
                per_basis.reshape(len(ranks), -1),
                *(present[:, a] & present[:, b] for a, b in self.pairs),
                *(ranks[:, e] == rank for e, rank in self.singles),
            ]
        )

    def log_variances(self, ranks: Index) -> Array:
        """Return the (terms,) log prior variances of terms with these (terms, bases) ranks."""
        return self.unit + self.features(ranks) @ self.theta

    def leading_terms(
        self, bases: Sequence[Modes], information: Array, count: int, most_total_rank: float
    ) -> tuple[Index, Array]:
        """Return the `count` terms with the largest squared signal-to-noise ratios, and the ratios.

        The terms are (count, bases) indices of modes, with the largest ratio first. A ratio is the
        prior variance times the Fisher information on the coefficient. `information` is that on the
        slope along each coordinate, and last on the surface itself.

        This is a beam search. Products gain one factor at a time, as long as their ranks sum to at
        most `most_total_rank`, and only those with the largest ratios are extended further.
        """
        # These arrays have one entry for each possible factor, which is a mode that is not
        # constant.
        basis = np.repeat(np.arange(len(bases)), [len(b) - 1 for b in bases])
        mode = np.concatenate([np.arange(1, len(b)) for b in bases])
        rank = np.concatenate([b.ranks[1:] for b in bases])
        mode_information = information[basis] * np.concatenate([b.energies[1:] for b in bases])

        # A factor adds `alone` to the log variance if it is the only one, and otherwise
        # `in_product`.
        intercept, per_factor, if_several, by_total_rank = self.shared[:4]
        alone = self._single_factor_logs(basis, rank)
        in_product = alone + self.per_basis[basis, 3] + per_factor
        coupling = np.zeros((len(bases),) * 2)
        for (a, b), parameter in self.pairs.items():
            coupling[a, b] = coupling[b, a] = parameter
        log_factorials = by_total_rank * gammaln(np.arange(_MOST_FACTORS * rank.max() + 1) + 1)

        def log_ratio(logs: Array, total_ranks: Index, from_slopes: Array) -> Array:
            """Return log ratios, from the factors' summed log variances, ranks and information."""
            return (
                self.unit
                + intercept
                + logs
                + log_factorials[total_ranks]
                + np.log(from_slopes + information[-1])
            )

        # Entry k of these lists holds the products of k + 1 factors, and their log ratios.
        products = [np.arange(len(mode))[:, None]]
        log_ratios = [log_ratio(alone, rank, mode_information)]

        with_best_pair = log_ratio(in_product + coupling.max(axis=1)[basis], rank, mode_information)
        usable = np.argsort(-with_best_pair)[:_MOST_CANDIDATES]
        beam, logs = usable[:, None], in_product[usable] + if_several - per_factor
        for _ in range(1, min(_MOST_FACTORS, len(bases))):
            # In these tables a row is a product in the beam, and a column is a factor to append.
            new_logs = (
                logs[:, None]
                + in_product[usable]
                + coupling[basis[beam]].sum(axis=1)[:, basis[usable]]
            )
            total_ranks = rank[beam].sum(axis=1)[:, None] + rank[usable]
            new_ratios = log_ratio(
                new_logs,
                total_ranks,
                mode_information[beam].sum(axis=1)[:, None] + mode_information[usable],
            )
            # Factors are appended in the order of their bases, so each product arises only once.
            allowed = (basis[beam[:, -1:]] < basis[usable]) & (total_ranks <= most_total_rank)
            rows, columns = np.nonzero(allowed)
            best = _largest(new_ratios[rows, columns], count)
            rows, columns = rows[best], columns[best]
            beam, logs = np.c_[beam[rows], usable[columns]], new_logs[rows, columns]
            products.append(beam)
            log_ratios.append(new_ratios[rows, columns])

            so_far = np.concatenate(log_ratios)
            last_selected = so_far[_largest(so_far, count)].min()
            extended = log_ratios[-1] >= last_selected - _MARGIN
            beam, logs = beam[extended], logs[extended]

        terms = _as_terms(products, basis, mode, len(bases))
        all_ratios = np.concatenate(log_ratios)
        best = np.argsort(-all_ratios, kind="stable")[:count]
        return terms[best], np.exp(np.minimum(all_ratios[best], _MOST_LOG_RATIO))

    def _single_factor_logs(self, basis: Index, rank: Index) -> Array:
        """Return what each of some modes adds to the log variance, as a term's only factor."""
        parameters = self.per_basis[basis]
        logs = parameters[:, 0] + parameters[:, 1] * rank + parameters[:, 2] * (rank > 1)
        logs += _rank_features(rank) @ self.shared[4:]
        keys = zip(basis.tolist(), rank.tolist(), strict=True)
        logs += [self.singles.get(key, 0.0) for key in keys]
        return logs


def _as_terms(products: Sequence[Index], basis: Index, mode: Index, n_bases: int) -> Index:
    """Convert arrays of (k, factors) indices into `basis` and `mode` to (terms, bases) modes."""
    counts = [len(factors) for factors in products]
    terms = np.zeros((sum(counts), n_bases), dtype=np.int16)
    for part, factors in zip(np.split(terms, np.cumsum(counts)), products, strict=False):
        np.put_along_axis(part, basis[factors], mode[factors], axis=1)
    return terms


def _rank_features(ranks: Index) -> Array:
    """Return the (k, 3) features r - 1, log r! and log r of k ranks. All are 0 for the rank 0."""
    beyond = np.maximum(ranks - 1, 0)
    return np.column_stack([beyond, gammaln(ranks + 1), np.log1p(beyond)])


def _largest(values: Array, count: int) -> Index:
    """Return the indices of the `count` largest values, in no particular order."""
    return (
        np.argpartition(-values, count)[:count] if len(values) > count else np.arange(len(values))
    )


def ranks_of(bases: Sequence[Modes], terms: Index) -> Index:
    """Return the (terms, bases) ranks of the modes in some terms."""
    return np.column_stack([b.ranks[modes] for b, modes in zip(bases, terms.T, strict=True)])
