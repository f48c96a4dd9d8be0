"""The prior variance of every product of modes, and the search for those that matter.

The log of a term's variance is linear in a few parameters. Some are shared: they say how it falls
with the term's degree, and with the number of coordinates in it. Each coordinate has four more. A
pair of coordinates, or a single mode, that the data single out gets one of its own.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import combinations

import numpy as np
from scipy.special import gammaln

from ..._spline.modes import Modes
from ..._typing import Array, Index

# The mean and spread of the shared parameters. They multiply: 1; the coordinates beyond the first;
# whether there are several; the log factorial of the total degree; and, summed over the factors,
# the degree beyond the first, its log factorial, and its log.
_MEANS = np.array([0.0, -3.0, 0.0, 0.0, -1.5, 0.0, 0.0])
_SPREADS = np.array([6.0, 2.5, 2.0, 0.7, 1.5, 0.7, 2.0])
# The spreads for each coordinate: being present, each degree, being curved, and interacting.
_OWN_SPREADS = np.array([3.0, 1.2, 1.5, 1.5])
_SINGLED_OUT = 4.0  # the spread for a pair or a mode
_MOST_FACTORS = 6  # coordinates in one term
_MARGIN = 1.0  # in the log: a product that misses the cut by more does not grow further
_MOST_CANDIDATES = 500  # modes that may enter a product


@dataclass(frozen=True, eq=False)
class Prior:
    """The parameters."""

    unit: float  #: The log variance of a typical straight term.
    shared: Array
    own: Array  #: (bases, 4)
    pairs: dict[tuple[int, int], float] = field(default_factory=dict)
    singles: dict[tuple[int, int], float] = field(default_factory=dict)  #: By basis and rank.

    @classmethod
    def first_guess(cls, slopes: Array) -> "Prior":
        """Start from the (D,) mean square slope along each axis."""
        logs = np.log(np.maximum(slopes, 1e-4 * slopes.max() + 1e-300) / 12)
        unit = float(np.average(logs, weights=np.exp(logs - logs.max())))
        return cls(unit, _MEANS, np.outer(logs - unit, [1.0, 0, 0, 0]))

    @property
    def theta(self) -> Array:
        """All parameters in a row."""
        return np.r_[self.shared, self.own.ravel(), *self.pairs.values(), *self.singles.values()]

    def at(self, theta: Array) -> "Prior":
        """Return the prior with other values."""
        ends = np.cumsum([len(self.shared), self.own.size, len(self.pairs)])
        shared, own, pairs, singles = np.split(theta, ends)
        return Prior(
            self.unit,
            shared,
            own.reshape(self.own.shape),
            dict(zip(self.pairs, pairs, strict=True)),
            dict(zip(self.singles, singles, strict=True)),
        )

    def hyperprior(self) -> tuple[Array, Array]:
        """Return the mean and the precision of each parameter."""
        extra = np.full(len(self.pairs) + len(self.singles), _SINGLED_OUT)
        spreads = np.concatenate([_SPREADS, *[_OWN_SPREADS] * len(self.own), extra])
        return np.concatenate([_MEANS, np.zeros(len(spreads) - len(_MEANS))]), spreads**-2

    def with_bases(self, own: Array) -> "Prior":
        """Add coordinates with these parameters."""
        return replace(self, own=np.vstack([self.own, own]))

    def with_every_pair(self) -> "Prior":
        """Give each pair of coordinates a parameter of its own."""
        every = dict.fromkeys(combinations(range(len(self.own)), 2), 0.0)
        return replace(self, pairs=every | self.pairs)

    def features(self, ranks: Index) -> Array:
        """Return what the parameters multiply, for terms of these (terms, bases) ranks."""
        present = ranks > 0
        length = present.sum(axis=1)
        whole = [length > 0, np.maximum(length - 1, 0), length > 1, gammaln(ranks.sum(axis=1) + 1)]
        own = np.stack([present, ranks, ranks > 1, present & (length > 1)[:, None]], axis=2)
        return np.column_stack(
            [
                *whole,
                _by_degree(np.arange(ranks.max() + 1))[ranks].sum(axis=1),
                own.reshape(len(ranks), -1),
                *(present[:, a] & present[:, b] for a, b in self.pairs),
                *(ranks[:, e] == rank for e, rank in self.singles),
            ]
        )

    def log_variances(self, ranks: Index) -> Array:
        """Return those of terms with these ranks."""
        return self.unit + self.features(ranks) @ self.theta

    def leading_terms(
        self, bases: Sequence[Modes], strengths: Array, count: int, degree: float
    ) -> tuple[Index, Array]:
        """Return the terms that the data would see best, and their signal-to-noise ratios, squared.

        `strengths` are the weights on the slope along each coordinate, and last on S itself.
        Products grow by one factor at a time, up to a total `degree`. Only the best grow further.
        """
        basis = np.repeat(np.arange(len(bases)), [len(b) - 1 for b in bases])
        mode = np.concatenate([np.arange(1, len(b)) for b in bases])
        rank = np.concatenate([b.ranks[1:] for b in bases])
        seen = strengths[basis] * np.concatenate([b.energies[1:] for b in bases])
        own, (first, longer, several, by_total) = self.own[basis], self.shared[:4]
        alone = own[:, 0] + own[:, 1] * rank + own[:, 2] * (rank > 1)
        alone += _by_degree(rank) @ self.shared[4:]
        alone += [
            self.singles.get(key, 0.0) for key in zip(basis.tolist(), rank.tolist(), strict=True)
        ]
        among = alone + own[:, 3] + longer
        coupling = np.zeros((len(bases),) * 2)
        for (a, b), boost in self.pairs.items():
            coupling[a, b] = coupling[b, a] = boost
        log_factorials = by_total * gammaln(np.arange(_MOST_FACTORS * rank.max() + 1) + 1)

        def log_ratio(logs: Array, degrees: Index, weights: Array) -> Array:
            return (
                self.unit + first + logs + log_factorials[degrees] + np.log(weights + strengths[-1])
            )

        factors = np.arange(len(mode))[:, None]
        found = [(factors, log_ratio(alone, rank, seen))]
        promise = log_ratio(among + coupling.max(axis=1)[basis], rank, seen)
        usable = np.argsort(-promise)[:_MOST_CANDIDATES]
        factors, logs = usable[:, None], among[usable] + several - longer
        for _ in range(1, min(_MOST_FACTORS, len(bases))):
            grown = (
                logs[:, None]
                + among[usable]
                + coupling[basis[factors]].sum(axis=1)[:, basis[usable]]
            )
            degrees = rank[factors].sum(axis=1)[:, None] + rank[usable]
            ratios = log_ratio(grown, degrees, seen[factors].sum(axis=1)[:, None] + seen[usable])
            rows, columns = np.nonzero(
                (basis[factors[:, -1:]] < basis[usable]) & (degrees <= degree)
            )
            best = _largest(ratios[rows, columns], count)
            rows, columns = rows[best], columns[best]
            factors, logs = np.c_[factors[rows], usable[columns]], grown[rows, columns]
            found.append((factors, ratios[rows, columns]))
            so_far = np.concatenate([r for _, r in found])
            alive = found[-1][1] >= so_far[_largest(so_far, count)].min() - _MARGIN
            factors, logs = factors[alive], logs[alive]
        terms = np.zeros((sum(len(f) for f, _ in found), len(bases)), dtype=np.int16)
        for part, (factors, _) in zip(
            np.split(terms, np.cumsum([len(f) for f, _ in found])), found, strict=False
        ):
            np.put_along_axis(part, basis[factors], mode[factors], axis=1)
        ratios = np.concatenate([r for _, r in found])
        best = np.argsort(-ratios, kind="stable")[:count]
        return terms[best], np.exp(np.minimum(ratios[best], 600))


def _by_degree(ranks: Index) -> Array:
    """Return the three shared features of single factors."""
    beyond = np.maximum(ranks - 1, 0)
    return np.column_stack([beyond, gammaln(ranks + 1), np.log1p(beyond)])


def _largest(values: Array, count: int) -> Index:
    return (
        np.argpartition(-values, count)[:count] if len(values) > count else np.arange(len(values))
    )


def ranks_of(bases: Sequence[Modes], terms: Index) -> Index:
    """Return the (terms, bases) ranks of the modes in some terms."""
    return np.column_stack([b.ranks[modes] for b, modes in zip(bases, terms.T, strict=True)])
