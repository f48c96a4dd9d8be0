"""Sets of observations that share one noise scale."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from .._typing import Array
from .measurements import variances_of

#: What is known of a group's noise scale:
#: "stated", that the weights are right; "relative", that they are right up to a factor;
#: "unknown", nothing, so the weights are a placeholder; "exact", that it should be zero.
Noise = Literal["stated", "relative", "unknown", "exact"]


@dataclass(frozen=True, eq=False)
class Group:
    """Weights W on r consecutive channels. Channel d < D is ∂S/∂u_d, and channel D is S."""

    channels: slice
    weights: Array  #: Diagonal (n, r), blocks (n, r, r), or dense (n, r, n, r).
    count: int  #: The rank of W.
    noise: Noise
    #: The components of the user's gradient that the group's noise belongs to,
    components: tuple[int, ...] = ()
    #: and the variance in the user's units that its weights take for granted.
    unit: float = 1.0

    @property
    def dense(self) -> bool:
        """Whether different points are correlated."""
        return self.weights.ndim == 4

    def diagonal(self) -> Array:
        """Return the (n, r) diagonal of W."""
        return variances_of(self.weights)

    def entries(self) -> Iterator[tuple[int, int, Array]]:
        """Yield channels a <= b with their (n,) weights, for a group that is not dense."""
        first, r = self.channels.start, self.weights.shape[1]
        for a in range(r):
            if self.weights.ndim == 2:
                yield first + a, first + a, self.weights[:, a]
            else:
                yield from ((first + a, first + b, self.weights[:, a, b]) for b in range(a, r))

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

    def rescaled(self, span: Array) -> "Group":
        """Return the weights of gradients that are multiplied by the (D,) `span`."""
        inverse = 1 / span[self.channels]
        left = inverse.reshape(-1, *[1] * (self.weights.ndim - 2))
        return replace(self, weights=self.weights * (left * inverse))

    def transformed(self, jacobian: Array) -> "Group":
        """Return J W Jᵀ, the weights of the gradients J⁻ᵀ g, for (n, D, D) Jacobians."""
        J, diagonal = jacobian[:, :, self.channels], np.einsum("iaa->ia", jacobian)
        if self.weights.ndim == 2 and np.count_nonzero(jacobian) == np.count_nonzero(diagonal):
            return replace(self, weights=self.weights * diagonal[:, self.channels] ** 2)
        rule = {2: "ipa,ia,iqa->ipq", 3: "ipa,iab,iqb->ipq", 4: "ipa,iajb,jqb->ipjq"}
        weights = np.einsum(rule[self.weights.ndim], J, self.weights, J, optimize=self.dense)
        return replace(self, channels=slice(0, J.shape[1]), weights=weights)
