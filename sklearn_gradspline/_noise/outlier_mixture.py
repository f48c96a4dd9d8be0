"""The distribution of standardised residuals when a share ε of the points are gross errors.

    residual ~ (1 - ε) Student_ν(scale) + ε Cauchy(20 scale)

Both parts are multivariate, over the components of one point. The degrees of freedom ν are
averaged over, so that a continuum of large residuals, as skew or lack of fit makes, does not pass
for a set of outliers.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, gammaln

from .._inputs.domain import ROUNDING
from .._typing import Array, Index, Mask

#: A point with less than this share of its weight is reported as an outlier.
LEFT_OUT = 0.1
#: A probability of being an outlier that is smaller than this changes no weight.
NEGLIGIBLE = 0.01
# The values of ν, which are equally likely beforehand. The last is as good as Gaussian.
_TAILS = np.array([3.0, 5.0, 10.0, 30.0, 1000.0])
# The scale of a gross error, in standard deviations of the noise. It is a convention.
_WIDE = 20.0
# The number of outliers that a data set is expected to hold before it is seen. It is tuned on
# simulated data, so that clean data lose a point in less than one fit in a hundred.
_EXPECTED = 0.05
# The largest ε. More points than this cannot be the exception.
_MOST_SHARE = 0.3
# Expectation-maximisation stops after so many steps, or once its estimates change by this share.
_EM_STEPS, _EM_TOLERANCE = 12, 0.02
# Student's tails are tapered from this many standard deviations on. Good points keep their whole
# weight, so the core must not claim residuals that would ruin a least-squares fit. Skewed noise has
# too little of its mean that far out for the loss to bias the fit.
_TAPER = 7.0
# The typical size, under pure noise, of the larger standardised residuals among a point's
# neighbours. More than this is taken as local lack of fit.
_USUAL_NEARBY = 1.8


@dataclass(frozen=True, eq=False)
class Mixture:
    """The two distributions, fitted for each ν."""

    counts: Index  #: (rows,): the number of components measured at each point.
    n: float  #: The number of points in all, sampled or not.
    scale: float  #: The variance of a Gaussian core, by the median.
    scales: Array  #: (ν, 1): the squared scale of Student's core.
    log_posterior: Array  #: (ν, 1): the log of each ν's probability.
    memberships: Array  #: (ν, rows): each point's probability of being an outlier.

    @classmethod
    def of(
        cls, squares: Array, counts: Index, sampled: Mask, stands_for: float, floor: float
    ) -> "Mixture":
        """Fit to each point's sum of squared standardised residuals, by expectation-maximisation.

        Each `sampled` point `stands_for` so many. No scale falls below `floor`.
        """
        fair, floor = sampled & (counts > 0), max(floor, 1e-300)
        n, scale = max(stands_for * np.count_nonzero(fair), 1.0), floor
        if fair.any():
            # Wilson and Hilferty's approximation to the median of χ².
            medians = counts[fair] * (1 - 2 / (9 * counts[fair])) ** 3
            scale = max(float(np.median(squares[fair] / medians)), floor)
        none = np.zeros((1, len(counts)))
        gaussian = cls(counts, n, scale, np.full((1, 1), scale), np.zeros((1, 1)), none)
        if gaussian.probabilities(squares, more_outliers=1.0).max() < NEGLIGIBLE:
            return gaussian

        nu, scales = _TAILS[:, None], np.full((len(_TAILS), 1), scale)
        wide = _log_student(squares, counts, 1.0, _WIDE**2 * scale)
        n_outliers = np.ones(scales.shape)
        constant, exponents = _log_norms(counts, nu) - _taper(squares, scale), (nu + counts) / 2
        for _ in range(_EM_STEPS):
            ratios = 1 + squares / (nu * scales)
            core = constant - counts / 2 * np.log(scales) - exponents * np.log(ratios)
            epsilon = np.minimum((n_outliers + _EXPECTED) / (n + 1), _MOST_SHARE)
            memberships = (counts > 0) * expit(np.log(epsilon / (1 - epsilon)) + wide - core)
            good = (1 - memberships) * fair
            total = (good * exponents / ratios) @ squares * 2 / _TAILS
            before = scales, n_outliers
            scales = np.maximum(total / np.maximum(good @ counts, 1e-300), floor)[:, None]
            n_outliers = memberships.sum(axis=1, keepdims=True)
            moved = np.abs(scales / before[0] - 1) + np.abs(n_outliers - before[1]) / (
                1 + n_outliers
            )
            if moved.max() < _EM_TOLERANCE:
                break
        both = np.logaddexp(np.log1p(-epsilon) + core, np.log(epsilon) + wide)
        # The first outlier costs more than ε says, since most data sets have none.
        evidence = (both @ fair)[:, None] + np.minimum(n_outliers, 1.0) * np.log(_EXPECTED)
        return cls(counts, n, scale, scales, evidence - np.logaddexp.reduce(evidence), memberships)

    def probabilities(
        self, squares: Array, nearby: Array | None = None, more_outliers: float = 0.0
    ) -> Array:
        """Return each point's probability of being an outlier.

        `nearby` is the size of the standardised residuals around each point. Where that is large,
        a third reading competes: the point shares the lack of fit of its neighbours.
        """
        tails = _TAILS[-len(self.scales) :, None]
        core = _log_core(squares, self.counts, tails, self.scales, self.scale)
        if nearby is not None:
            local = np.maximum(nearby / _USUAL_NEARBY, 1 + ROUNDING) ** 2
            lack_of_fit = _log_student(squares, self.counts, _TAILS[0], local * self.scale)
            core = np.logaddexp(core, lack_of_fit + np.log1p(-1 / local))
        others = more_outliers + self.memberships.sum(axis=1, keepdims=True) - self.memberships
        by_tails = expit(self._log_outlier(squares, others) - core) * (self.counts > 0)
        return np.minimum(np.sum(np.exp(self.log_posterior) * by_tails, axis=0), 1.0)

    def log_density(self, squares: Array, memberships: Array) -> Array:
        """Return the log density of a standard Gaussian plus gross errors, given the outliers."""
        core = -(squares + self.counts * np.log(2 * np.pi)) / 2
        # Taken one after another, each outlier comes after half of the others on average.
        others = (memberships.sum() - memberships) / 2
        return np.logaddexp(core, self._log_outlier(squares, others))

    def _log_outlier(self, squares: Array, others: Array | float) -> Array:
        """Return the log of an outlier's density times its prior odds, given so many others."""
        epsilon = np.minimum((others + _EXPECTED) / (self.n + 1), _MOST_SHARE)
        density = _log_student(squares, self.counts, 1.0, _WIDE**2 * self.scale)
        return np.log(epsilon / (1 - epsilon)) + density


def _log_core(squares: Array, counts: Index, tails: Array, scales: Array, scale: float) -> Array:
    """Return the log density of good points: Student's, with a Gaussian taper far out."""
    return _log_student(squares, counts, tails, scales) - _taper(squares, scale)


def _taper(squares: Array, scale: float) -> Array:
    return squares / (2 * _TAPER**2 * scale)


def _log_student(
    squares: Array, counts: Array | Index, tails: Array | float, scale: Array | float
) -> Array:
    """Return the log density of points with so many components, and this sum of their squares."""
    spread = counts / 2 * np.log(scale) + (tails + counts) / 2 * np.log1p(squares / (tails * scale))
    return _log_norms(counts, tails) - spread


def _log_norms(counts: Array | Index, tails: Array | float) -> Array:
    """Return the log of Student's normalising constant, for points with so many components."""
    each = np.arange(counts.max() + 1)
    norms = gammaln((tails + each) / 2) - gammaln(tails / 2) - each / 2 * np.log(np.pi * tails)
    return norms[..., counts]
