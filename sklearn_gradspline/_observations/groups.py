"""Sets of observations that share one noise scale."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np
from scipy import sparse

from .._inputs.arrays import scale_covariance, variances_of
from .._spline.matrices import pointwise_matrix
from .._typing import Array, Index

#: What is known of a group's noise scale:
#: "stated", that the weights are right; "at least", that the noise is no smaller than they say;
#: "relative", that they are right up to a factor; "unknown", nothing, so the weights are a
#: placeholder; "exact", that it should be zero.
Level = Literal["stated", "at least", "relative", "unknown", "exact"]

# The residuals of so many points stay in the cache.
_ROWS_AT_ONCE = 2**15


@dataclass(frozen=True, eq=False)
class Group:
    """Weights W on r consecutive channels. The channels are those of `Probes`."""

    channels: slice
    weights: Array  #: Diagonal (n, r), blocks (n, r, r), or dense (n, r, n, r).
    count: int  #: The rank of W.
    level: Level
    #: The components of the user's gradient that the group's noise belongs to.
    components: tuple[int, ...] = ()
    #: The (n, r) variances, if W is not diagonal.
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
        """Return one over the (rows, r) variances, and 0 for what the group does not hold."""
        weights = self.diagonal()[rows]
        if self.marginal is None:
            return weights
        return np.divide(1, self.marginal[rows], out=np.zeros(weights.shape), where=weights > 0)

    def matrix(self) -> Array | sparse.sparray:
        """Return W as a matrix on (r, n) vectors, flattened."""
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
        rule = "ia,ai...->ai..." if self.weights.ndim == 2 else "iab,bi...->ai..."
        return np.einsum(rule, self.weights, vectors, order="C")

    def chi2(self, residuals: Array) -> float:
        """Return rᵀ W r for (channels, n) residuals."""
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
        """Return the group whose weights R satisfy R Rᵀ = W."""
        if self.weights.ndim == 2:
            return replace(self, weights=np.sqrt(self.weights))
        scale = np.sqrt(self.diagonal())
        scale = np.where(scale > 0, scale, 1.0).reshape(1 if self.dense else len(scale), -1, 1)
        blocks = self.weights.reshape(-1, scale.shape[1], scale.shape[1])
        spectrum, vectors = np.linalg.eigh(blocks / scale / scale.swapaxes(1, 2))
        root = scale * vectors * np.sqrt(np.maximum(spectrum, 0.0))[:, None]
        return replace(self, weights=root.reshape(self.weights.shape))

    @cached_property
    def _root_weights(self) -> Array:
        return self.root().weights

    def whiten(self, vectors: Array) -> Array:
        """Multiply (r, n, ...) vectors by Rᵀ, where R Rᵀ = W."""
        root = self._root_weights
        flipped = root.transpose(2, 3, 0, 1) if self.dense else np.swapaxes(root, 1, -1)
        return replace(self, weights=flipped).weigh(vectors)

    def at(self, rows: Index | slice) -> "Group":
        """Keep some of the points, which must be independent."""
        marginal = None if self.marginal is None else self.marginal[rows]
        kept = replace(self, weights=self.weights[rows], marginal=marginal)
        return replace(kept, count=int(np.count_nonzero(kept.diagonal())))

    def rescaled(self, factors: Array) -> "Group":
        """Return the weights for errors that are multiplied by (n or 1, all channels) factors."""
        own = factors[:, self.channels]
        if self.weights.ndim == 2 and len(own) == 1 and not self.weights.strides[0]:
            same_for_all = np.broadcast_to(self.weights[:1] / own**2, self.weights.shape)
            return replace(self, weights=same_for_all)
        marginal = None if self.marginal is None else self.marginal * own**2
        return replace(self, weights=scale_covariance(self.weights, 1 / own), marginal=marginal)
