"""The mean gradient over each patch of `_biased.py`, and its noise.

Here φ is the B-spline of a patch, V the bias and S the free energy. Each sample adds kT ∇φ - φ ∇V
to the sum for a patch φ. What that exceeds φ ∇S by is the sample's *miss*, whose mean is zero. All
results are in the unit box, patch by patch and then axis by axis.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage, optimize, sparse

from .._inputs.autocorrelation import inefficiency
from .._spline.functionals import orders_along
from .._spline.matrices import sums_by_place
from .._spline.space import Space
from .._typing import Array, Index, Mask

# The autocorrelation of the misses is measured on their sums over random smooth fields. These are
# the fields' widths, in cells, which span the scales that a fit feels.
_WIDTHS = (0.0, 1.0, 2.0, 4.0, 8.0)
# There are this many fields of each width, which is a trade-off between noise and time.
_TRIALS = 6
# This share of each variance is added, since neighbouring patches may share all their samples.
_OWN = 0.01
# A covariance that comes from the same few samples as the means is correlated with them, and a fit
# weighted by it is too flat. That is the small-sample bias of the generalised method of moments.
# So a patch of T samples has its variance raised by a further share of this over T. It grows with
# the number of axes, as the number of overlapping patches does, and is tuned on steep double wells.
_RIDGE_SAMPLES = {1: 0.5, 2: 3.0, 3: 25.0}
# The most that this share may be. Any more, and the errors of a very short run would be reported
# as far too large for its χ².
_MOST_RIDGE = 4.0
# Two parts are compared on the patches in which each has this many samples, as weighed by φ.
_IN_EACH_PART = 1.0
# The gradient at the samples is sharpened so many times before two parts are compared.
_SHARPENINGS = 4
# That correction leaves an error in each patch of about this many times its own size, which no
# number of samples reduces. It is tuned on long converged runs over steep surfaces.
_LEFT_BY_BLUR = 3.0


def solve_identity(
    space: Space, kept: Index, U: Array, bias_gradients: Array, kT: float, ends: Index
) -> tuple[Array, "PatchNoise"]:
    """Return the (n, D) mean gradients over the `kept` splines. Runs end at the rows `ends`."""
    D = len(U)
    values, columns = space.local(U, (0,) * D)
    numbers = np.full(space.size, -1, dtype=np.int32)
    numbers[kept] = range(len(kept))
    is_kept = numbers[columns] >= 0
    pattern = numbers[columns[is_kept]], np.r_[0, np.cumsum(is_kept.sum(axis=1))]

    def matrix(entries: Array) -> sparse.csr_array:
        """Return the (T, n) matrix for entries that are laid out as `values` is."""
        return sparse.csr_array((entries[is_kept], *pattern), (U.shape[1], len(kept)), copy=True)

    weights = matrix(values)
    terms = [
        kT * space.local(U, orders_along(D, d))[0] - values * bias[:, None]
        for d, bias in enumerate(bias_gradients.T)
    ]
    sums = [sums_by_place(columns, term, space.size)[kept] for term in terms]
    grads = np.transpose(sums / weights.sum(axis=0))
    local = _at_samples(weights, grads)
    misses = [matrix(terms.pop(0) - values * own[:, None]) for own in local.T]
    sizes = _autocorrelation_sizes(misses, weights, _random_fields(space)[kept], ends)
    lengths = np.diff(np.r_[0, ends, U.shape[1]])
    later = np.concatenate([2 * np.arange(T) >= T for T in lengths])
    return grads, PatchNoise(misses, weights, _blur(weights, grads, local), sizes, later)


@dataclass(frozen=True, eq=False)
class PatchNoise:
    """The misses of all samples.

    Their sums have the covariance that independent samples would give, times a factor, and a part
    from slow diffusion, which is white in space.
    """

    misses: list[sparse.csr_array]  #: (T, n), for each axis.
    weights: sparse.csr_array  #: (T, n): φ at each sample.
    blur: Array  #: (T, D): what the gradient in the misses lacks of a sharper one.
    #: (D, 2): what autocorrelation adds to that factor, and the size of the slow part.
    sizes: Array
    later: Mask  #: (T,): whether each sample lies in the second half of its run.

    @cached_property
    def totals(self) -> Array:
        """The (n,) numbers of samples, as weighed by φ."""
        return self.weights.sum(axis=0)

    def covariance(self) -> Array:
        """Return the (n·D, n·D) covariance of the mean gradients."""
        return self._of_means(self._of_all_sums, self.totals).toarray()

    @cached_property
    def _of_all_sums(self) -> sparse.csr_array:
        return self._of_sums(~self.later) + self._of_later_sums

    @cached_property
    def _of_later_sums(self) -> sparse.csr_array:
        """The part from the second halves, which the test of convergence needs as well."""
        return self._of_sums(self.later)

    def _of_sums(self, samples: Mask) -> sparse.csr_array:
        """Return the covariance of the sums over some samples, patch by patch and then by axis."""
        misses, weights = [miss[samples] for miss in self.misses], self.weights[samples]
        D, n = len(misses), weights.shape[1]
        # The blocks below the diagonal are transposes, so they need no product of their own.
        transposes = [miss.T.tocsr() for miss in misses]
        upper = {(d, e): transposes[d] @ misses[e] for d in range(D) for e in range(d, D)}
        blocks = [[upper[d, e] if d <= e else upper[e, d].T for e in range(D)] for d in range(D)]
        by_patch = np.arange(D * n).reshape(D, n).T.ravel()
        factors = sparse.diags_array(np.tile(np.sqrt(1 + self.sizes[:, 0]), n))
        independent = sparse.block_array(blocks, format="csr")[by_patch][:, by_patch]
        slow = sparse.kron(weights.T @ weights, sparse.diags_array(self.sizes[:, 1]))
        return sparse.csr_array(factors @ independent @ factors + slow)

    def _of_means(self, of_sums: sparse.csr_array, totals: Array) -> sparse.csr_array:
        """Turn the covariance of sums into that of means over (n,) numbers of samples."""
        D = len(self.misses)
        counts = np.repeat(np.maximum(totals, _IN_EACH_PART), D)
        shares = _OWN + np.minimum(_RIDGE_SAMPLES[D] / counts, _MOST_RIDGE)
        ridge = sparse.diags_array(shares * of_sums.diagonal())
        per_sample = sparse.diags_array(1 / counts)
        return sparse.csr_array(per_sample @ (of_sums + ridge) @ per_sample)

    def between_parts(self, second: Mask) -> tuple[Array, Array]:
        """Return the marked samples' mean gradients less the others', and their covariance.

        A patch in which either part has too few samples gets NaN.
        """
        sides = np.column_stack([~second, second]).astype(float)
        totals = self.weights.T @ sides
        of_second = self._of_later_sums if second is self.later else self._of_sums(second)
        of_first = self._of_all_sums - of_second
        of_both = self._of_means(of_first, totals[:, 0]) + self._of_means(of_second, totals[:, 1])
        totals[totals < _IN_EACH_PART] = np.nan

        def difference(sums: list[Array]) -> Array:
            return np.hstack([np.diff(own / totals, axis=1) for own in sums]).ravel()

        raw = difference([miss.T @ sides for miss in self.misses])
        correction = difference([self.weights.T @ (sides * own[:, None]) for own in self.blur.T])
        size = np.nan_to_num(correction)
        cov = (of_both + sparse.diags_array((_LEFT_BY_BLUR * size) ** 2)).toarray()
        cov += np.outer(size, size)
        return raw - correction, cov


def _at_samples(weights: sparse.csr_array, values: Array) -> Array:
    """Average the patches' (n, D) values at each sample, by their counts."""
    totals = weights.sum(axis=0)
    return weights @ (values * totals[:, None]) / np.maximum(weights @ totals, 1e-300)[:, None]


def _blur(weights: sparse.csr_array, grads: Array, local: Array) -> Array:
    """Return what the `local` gradients lack of a field that has the measured means.

    Two parts of a run spread their samples differently within a patch. On a curved surface that
    would pass for a drift. This is van Cittert's deconvolution.
    """
    totals, sharp = weights.sum(axis=0)[:, None], local.copy()
    for _ in range(_SHARPENINGS):
        sharp += _at_samples(weights, grads - weights.T @ sharp / totals)
    return sharp - local


def _random_fields(space: Space) -> Array:
    """Return (size, fields) coefficients, which are smooth over various widths."""
    white = np.random.default_rng(0).standard_normal((_TRIALS, *space.shape))
    widths = [(0, *[width] * len(space.shape)) for width in _WIDTHS]
    fields = np.vstack([ndimage.gaussian_filter(white, own, mode="wrap") for own in widths])
    return fields.reshape(len(fields), -1).T


def _autocorrelation_sizes(
    misses: list[sparse.csr_array], weights: sparse.csr_array, fields: Array, ends: Index
) -> Array:
    """Return `PatchNoise.sizes`, from the time series of the misses summed over each field."""
    slow = np.sum(fields * (weights.T @ weights @ fields), axis=0)
    sizes = np.empty((len(misses), 2))
    for d, miss in enumerate(misses):
        plain, excess = np.transpose([_variances(miss @ field, ends) for field in fields.T])
        design, expected = np.column_stack([plain, slow]), plain + excess
        for _ in range(3):  # Each is weighed by the fit, and not by its own noisy estimate.
            sizes[d] = optimize.nnls(design / expected[:, None], excess / expected)[0]
            expected = plain + design @ sizes[d]
    return sizes


def _variances(series: Array, ends: Index) -> tuple[float, float]:
    """Return the variance of the sum of independent terms, and what their autocorrelation adds."""
    runs = np.split(series, ends)
    excess = sum(run @ run * (inefficiency(run[:, None])[0] - 1) for run in runs)
    return float(series @ series), float(excess)
