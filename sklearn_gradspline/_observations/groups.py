"""Groups of observations that share one dispersion, the factor on their variances.

A *channel* is one quantity that is measured at each of the n points: a slope, or the value of the
surface. A group holds the weight matrix W, the inverse of the covariance, for r consecutive
channels. W is zero wherever the group holds no observation.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np
from scipy import sparse

from .._inputs.arrays import scale_covariance, variances_of
from .._spline.matrices import pointwise_matrix
from .._typing import Array, Index

#: What is known of a group's dispersion:
#: - "stated": the weights are right, so the dispersion is 1.
#: - "at least": the noise is no smaller than the weights imply, so the dispersion is 1 or more.
#: - "relative": the weights are right up to a common factor.
#: - "unknown": no errors were given, and the weights are a placeholder.
#: - "exact": the observations were given with zero variance, and the weights are a placeholder.
Level = Literal["stated", "at least", "relative", "unknown", "exact"]

# The number of points whose residuals are formed at once, few enough to stay in the CPU's cache.
_ROWS_AT_ONCE = 2**15


@dataclass(frozen=True, eq=False)
class Group:
    """Weights W on r consecutive channels. The channels are those of `Probes`."""

    channels: slice
    weights: Array  #: W, as its diagonal (n, r), as blocks (n, r, r), or dense (n, r, n, r).
    count: int  #: The rank of W, which is the number of independent observations.
    level: Level  #: What is known of the dispersion.
    #: The columns of the user's gradient that the group holds. It is empty for values of S.
    components: tuple[int, ...] = ()
    #: The (n, r) marginal variances, or None if W is diagonal.
    marginal: Array | None = None

    @property
    def dense(self) -> bool:
        """Whether different points are correlated."""
        return self.weights.ndim == 4

    def diagonal(self) -> Array:
        """Return the (n, r) diagonal of W."""
        return variances_of(self.weights)

    @property
    def measures_slopes(self) -> bool:
        """Whether the group holds slopes, and not values of the surface."""
        return bool(self.components)

    @property
    def absolute(self) -> bool:
        """Whether the weights come from absolute errors."""
        return self.level in ("stated", "at least")

    def precisions(self, rows: Index | slice) -> Array:
        """Return the (rows, r) inverse marginal variances, with 0 for what is not in the group."""
        weights = self.diagonal()[rows]
        if self.marginal is None:
            return weights
        return np.divide(1, self.marginal[rows], out=np.zeros(weights.shape), where=weights > 0)

    def matrix(self) -> Array | sparse.sparray:
        """Return W as an (r n, r n) matrix, which acts on flattened (r, n) arrays."""
        n, r = self.weights.shape[:2]
        if self.dense:
            return self.weights.transpose(1, 0, 3, 2).reshape(r * n, r * n)
        if self.weights.ndim == 2:
            return sparse.diags_array(self.weights.T.ravel())
        return pointwise_matrix(self.weights)

    def weigh(self, vectors: Array) -> Array:
        """Multiply (r, n, ...) vectors by W."""
        if self.dense:
            return np.tensordot(self.weights, vectors, axes=([3, 2], [0, 1])).swapaxes(0, 1)
        subscripts = "ia,ai...->ai..." if self.weights.ndim == 2 else "iab,bi...->ai..."
        return np.einsum(subscripts, self.weights, vectors, order="C")

    def chi2(self, residuals: Array) -> float:
        """Return χ² = eᵀ W e, with e the group's own rows of the (channels, n) residuals."""
        own = residuals[self.channels]
        if self.weights.ndim == 2:
            return float(np.einsum("ia,ai,ai->", self.weights, own, own))
        return max(float(np.vdot(own, self.weigh(own))), 0.0)

    def chi2_between(self, fitted: Array, targets: Array) -> float:
        """Return `chi2` of the difference of two (channels, n) arrays, without a large copy."""
        n, total = targets.shape[1], 0.0
        step = n if self.dense else _ROWS_AT_ONCE
        for rows in (slice(begin, begin + step) for begin in range(0, n, step)):
            part = replace(self, weights=self.weights[rows])
            total += part.chi2(fitted[:, rows] - targets[:, rows])
        return total

    def root(self) -> "Group":
        """Return a copy whose `weights` hold a square root R of W, with R Rᵀ = W."""
        if self.weights.ndim == 2:
            return replace(self, weights=np.sqrt(self.weights))
        # W may be singular, so R comes from an eigendecomposition and not from Cholesky's. Scaling
        # to a unit diagonal first keeps channels of very different weight accurate.
        scale = np.sqrt(self.diagonal())
        scale = np.where(scale > 0, scale, 1.0).reshape(1 if self.dense else len(scale), -1, 1)
        blocks = self.weights.reshape(-1, scale.shape[1], scale.shape[1])
        eigenvalues, vectors = np.linalg.eigh(blocks / scale / scale.swapaxes(1, 2))
        root = scale * vectors * np.sqrt(np.maximum(eigenvalues, 0.0))[:, None]
        return replace(self, weights=root.reshape(self.weights.shape))

    @cached_property
    def _root_weights(self) -> Array:
        return self.root().weights

    def whiten(self, vectors: Array) -> Array:
        """Multiply (r, n, ...) vectors by Rᵀ, where R Rᵀ = W."""
        root = self._root_weights
        transposed = root.transpose(2, 3, 0, 1) if self.dense else np.swapaxes(root, 1, -1)
        return replace(self, weights=transposed).weigh(vectors)

    def at(self, rows: Index | slice) -> "Group":
        """Return the group at some of the points. Different points must be uncorrelated."""
        marginal = None if self.marginal is None else self.marginal[rows]
        kept = replace(self, weights=self.weights[rows], marginal=marginal)
        return replace(kept, count=int(np.count_nonzero(kept.diagonal())))

    def rescaled(self, factors: Array, overwrite: bool = False) -> "Group":
        """Return the group with its standard errors multiplied by (n or 1, channels) factors.

        With `overwrite`, this group's weights may be reused for it, which saves a large array.
        """
        own = factors[:, self.channels]
        if self.weights.ndim == 2 and len(own) == 1 and not self.weights.strides[0]:
            # The weights are one row, broadcast to all points. That saves memory, so keep it.
            same_for_all = np.broadcast_to(self.weights[:1] / own**2, self.weights.shape)
            return replace(self, weights=same_for_all)
        marginal = None if self.marginal is None else self.marginal * own**2
        out = self.weights if overwrite and self.weights.flags.writeable else None
        weights = scale_covariance(self.weights, 1 / own, out)
        return replace(self, weights=weights, marginal=marginal)
