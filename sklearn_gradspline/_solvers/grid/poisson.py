"""Solve the weighted Poisson equation for the least-squares heights on a grid.

A *step* links two neighbouring pixels, and has a height increment s and a weight w. A pixel may
also be *tied* to a known height h₀ with the weight t. Minimising Σ w (Δh - s)² + Σ t (h - h₀)² over
the heights h gives

    (Dᵀ W D + T) h = Dᵀ W s + T h₀,

where D takes forward differences, and W and T are diagonal. Dᵀ W D is the weighted Laplacian.

=========================================  ==================================================
Weights                                    Solved by
=========================================  ==================================================
equal, on a complete grid                  one discrete cosine transform (DCT)
cut along a line, as at a cliff            conjugate gradients, preconditioned by aggregation
any others                                 conjugate gradients, preconditioned by the DCT
=========================================  ==================================================
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from math import prod

import numpy as np
from scipy import ndimage, sparse

from ..._typing import Array
from ..conjugate_gradients import conjugate_gradients
from .aggregation import Aggregation
from .pixels import Pixels
from .steps import fill_gaps, last, nonzero_means

# After this many iterations with the DCT, aggregation is used instead. A cost trade-off.
_QUICK_ITERATIONS = 30
# After that, this many further iterations are allowed. A cost trade-off.
_MOST_ITERATIONS = 1500
# Weights slow the iteration if their 98th percentile is this many times their 2nd, and then get a
# preconditioner of their own. A heuristic.
_VARIED_WEIGHTS_RATIO = 8.0
# Those percentiles are taken from every so many steps, which saves time.
_SAMPLE_STRIDE = 7
# The iteration stops once its estimated error is this many standard deviations of the noise. Behind
# a slit in a mask, the true error can be several times the estimate. Chosen by judgement.
_TOLERANCE = 0.05
# It also stops once the error is this share of the heights, which is near rounding error.
_RELATIVE_TOLERANCE = 1e-11
# Aggregates lie in blocks of this many pixels a side. Smaller ones leave more to factorise, and
# larger ones need more iterations.
_BLOCK_SIDE = 4
# A factorisation of all pixels costs about this many solves by aggregation, and makes further ones
# cheap. So it is made once so many right-hand sides have come.
_SOLVES_BEFORE_FACTORISING = 4
# A step counts as cut if it has less than this share of the weight of a step two pixels away. A
# heuristic.
_CUT_WEIGHT_SHARE = 0.01
# With a line of this many cut steps, the DCT takes longer than aggregation. A cost trade-off.
_LONG_CUT = 60


def right_hand_side(increments: list[Array], weights: list[Array] | Array) -> Array:
    """Return the image Dᵀ W s. Each axis has an image of weights, or one number."""
    total = np.zeros(increments[0].shape)
    for d, (increment, weight) in enumerate(zip(increments, weights, strict=True)):
        weighted, target = np.moveaxis(increment * weight, d, 0), np.moveaxis(total, d, 0)
        target -= weighted
        target[1:] += weighted[:-1]
        target[0] += weighted[-1]
    return total


def weighted_laplacian(weights: list[Array], periodic: list[bool]) -> sparse.sparray:
    """Return the (pixels, pixels) matrix Dᵀ W D, given an image of weights for each axis."""
    shape = weights[0].shape
    diagonal, bands, offsets = np.zeros(shape), [], []
    for d, w in enumerate(weights):
        diagonal += w + np.roll(w, 1, d)
        stride, inner, wrapping = prod(shape[d + 1 :]), w.copy(), np.zeros(shape)
        np.moveaxis(inner, d, 0)[-1] = 0.0
        links = [(inner, stride)]
        if periodic[d]:
            np.moveaxis(wrapping, d, 0)[0] = np.moveaxis(w, d, 0)[-1]
            links.append((wrapping, stride * (shape[d] - 1)))
        for link, offset in links:
            bands += [-link.ravel()[:-offset]] * 2
            offsets += [offset, -offset]
    return sparse.diags_array([diagonal.ravel(), *bands], offsets=[0, *offsets])


@dataclass(eq=False)
class Poisson:
    """The equations for one set of weights.

    The weights must be about one over the noise's variance, since the tolerance is in those units.
    """

    pixels: Pixels
    weights: list[Array]  #: W, as an image for each axis.
    ties: Array | None = None  #: T, as an image.
    #: A matrix to subtract from the left-hand side, and its eigenvalue for each DCT mode under
    #: equal weights. Fried's geometry needs that.
    subtracted: tuple[sparse.sparray, Array] | None = None
    converged: bool = True  #: False once the iteration has failed for any right-hand side.
    _n_aggregated: int = field(default=0, init=False)  # The solves by aggregation so far.

    @cached_property
    def matrix(self) -> sparse.sparray:
        """The (pixels, pixels) left-hand side."""
        matrix = weighted_laplacian(self.weights, [axis.periodic for axis in self.pixels.sites])
        if self.ties is not None:
            matrix = matrix + sparse.diags_array(self.ties.ravel())
        return matrix if self.subtracted is None else matrix - self.subtracted[0]

    def solve(self, rhs: Array, guess: Array | None = None) -> Array:
        """Return the image of heights for an image of the right-hand side.

        What the equations leave open follows the `guess`: the heights in gaps, and the offsets
        between connected components.
        """
        heights, converged = np.zeros(rhs.shape) if guess is None else guess, False
        if not self._dct_is_slow:
            heights, converged = self._by_dct(rhs, heights, _QUICK_ITERATIONS)
        if not converged:
            self._dct_is_slow = True
            if (aggregation := self._next_aggregation()).affordable:
                heights, converged = self._by_aggregation(rhs, heights, aggregation)
            else:
                heights, converged = self._by_dct(rhs, heights, _MOST_ITERATIONS)
        self.converged &= converged
        return heights

    @cached_property
    def _dct_is_slow(self) -> bool:
        """Whether the DCT is known to be a poor preconditioner. A slow iteration also sets this."""
        return _has_long_cut(self.weights)

    def _by_dct(self, rhs: Array, start: Array, max_iterations: int) -> tuple[Array, bool]:
        """Iterate with the DCT as preconditioner. Return the heights, and if they converged."""
        residual, rounding = self._left_over(rhs, start)
        change, converged = _iterate(
            self.matrix, residual, self._precondition, max_iterations, rounding
        )
        return start + change.reshape(start.shape), converged

    def _by_aggregation(
        self, rhs: Array, start: Array, aggregation: Aggregation
    ) -> tuple[Array, bool]:
        """Iterate with that preconditioner. Return the heights, and if they converged."""
        residual, rounding = self._left_over(rhs, start)
        linked = aggregation.linked
        residual, change = residual[linked.ravel()], np.zeros(start.shape)
        if aggregation.exact:
            change[linked], converged = aggregation.solve_coarse(residual), True
        else:
            change[linked], converged = _iterate(
                aggregation.matrix, residual, aggregation.precondition, _MOST_ITERATIONS, rounding
            )
        return start + fill_gaps(change, linked), converged

    def _left_over(self, rhs: Array, heights: Array) -> tuple[Array, float]:
        """Return the flat residual of some heights, and the error that rounding leaves in them."""
        rounding = _RELATIVE_TOLERANCE * float(abs(np.vdot(rhs, heights))) ** 0.5
        return rhs.ravel() - self.matrix @ heights.ravel(), rounding

    def _next_aggregation(self) -> Aggregation:
        """Return the preconditioner for one more solve. After several, it is the exact inverse."""
        self._n_aggregated += 1
        if self._n_aggregated == _SOLVES_BEFORE_FACTORISING:
            exact = Aggregation(self.matrix, self.pixels.shape, side=1)
            if exact.affordable:
                self._aggregation = exact
        return self._aggregation

    @cached_property
    def _aggregation(self) -> Aggregation:
        return Aggregation(self.matrix, self.pixels.shape, _BLOCK_SIDE)

    @cached_property
    def _mean_weights(self) -> Array:
        """The (D,) mean weight of the steps that exist."""
        return nonzero_means(self.weights)

    @cached_property
    def _eigenvalues(self) -> Array:
        """The matrix's approximate eigenvalue for each DCT mode, taking the weights as equal."""
        eigenvalues = self.pixels.laplacian(self._mean_weights)
        if self.subtracted is not None:
            eigenvalues -= self.subtracted[1]
        if self.ties is not None:
            # Ties determine the constant mode. A tie acts in series with the steps around it, so it
            # counts for no more than the weight of a step.
            of_constant = np.minimum(self.ties, self._mean_weights.mean()).mean()
            eigenvalues.flat[0] = min(of_constant, eigenvalues.min())
            eigenvalues += np.min(self.ties)
        return eigenvalues

    @cached_property
    def _smallest_eigenvalue(self) -> float:
        return float(self._eigenvalues.min())

    def _solve_for_equal_weights(self, vector: Array) -> Array:
        """Apply L⁻¹, the inverse for equal weights, to a flat image.

        A preconditioner needs only single precision. Both factors are scaled to at most 1, so that
        they stay within its range.
        """
        size = max(vector.max(), -vector.min()) or 1.0
        single = np.multiply(vector, 1 / size, out=np.empty(len(vector), np.float32))
        dct = self.pixels.transform(single.reshape(self.pixels.shape), overwrite=True)
        dct *= self._inverse_eigenvalues
        solved = self.pixels.transform(dct, inverse=True, overwrite=True).ravel()
        return np.multiply(solved, size / self._smallest_eigenvalue, dtype=float)

    @cached_property
    def _inverse_eigenvalues(self) -> Array:
        """The smallest eigenvalue over each eigenvalue, in single precision."""
        return (self._smallest_eigenvalue / self._eigenvalues).astype(np.float32)

    def _precondition(self, residual: Array) -> Array:
        """Apply an approximate inverse of the matrix to a flat residual."""
        if self.ties is None:
            return self._approximate_inverse(residual)
        # A pixel that is tied more strongly than it is linked hardly moves with its neighbours, so
        # the diagonal (Jacobi's preconditioner) serves there.
        free = self._untied_shares
        return (
            free * self._approximate_inverse(free * residual)
            + (1 - free) * residual / self._diagonal
        )

    @cached_property
    def _untied_shares(self) -> Array:
        """The share of each pixel's diagonal entry that comes from its steps, and not its tie."""
        assert self.ties is not None
        return 1 - self.ties.ravel() / self._diagonal

    @cached_property
    def _diagonal(self) -> Array:
        """The matrix's diagonal, with infinity in place of 0 so that one can divide by it."""
        diagonal = self.matrix.diagonal()
        return np.where(diagonal > 0, diagonal, np.inf)

    def _approximate_inverse(self, residual: Array) -> Array:
        """Apply L⁻¹, the inverse for equal weights w̄, or an improvement on it for varied ones.

        L⁻¹ Dᵀ (w̄² / W) D L⁻¹ approximates the inverse where the weights change slowly. The inverse
        of the diagonal is added for where they change from pixel to pixel.
        """
        if self._inverse_weights is None:
            return self._solve_for_equal_weights(residual)
        between = self._inverse_weights @ self._solve_for_equal_weights(residual)
        constant = residual.mean() / self._eigenvalues.flat[0]
        return self._solve_for_equal_weights(between) + residual / self._diagonal + constant

    @cached_property
    def _inverse_weights(self) -> sparse.sparray | None:
        """Dᵀ (w̄² / W) D for locally averaged weights W, or None if the weights vary little."""
        inverses, periodic = [], [axis.periodic for axis in self.pixels.sites]
        for d, (weights, mean) in enumerate(zip(self.weights, self._mean_weights, strict=True)):
            some = weights.ravel()[::_SAMPLE_STRIDE]
            low, high = np.percentile(some[some > 0], [2, 98]) if some.any() else (1.0, 1.0)
            if high < _VARIED_WEIGHTS_RATIO * low:
                return None
            blurred = ndimage.uniform_filter(fill_gaps(weights, weights > 0), 3, mode="nearest")
            inverses.append(mean**2 / np.maximum(blurred, low / _VARIED_WEIGHTS_RATIO))
            inverses[-1][last(d)] *= periodic[d]
        return weighted_laplacian(inverses, periodic)


def _iterate(
    matrix: sparse.sparray,
    residual: Array,
    precondition: Callable[[Array], Array],
    max_iterations: int,
    rounding: float,
) -> tuple[Array, bool]:
    """Return the change that removes a flat residual, and whether the iteration converged."""
    change, converged = conjugate_gradients(
        lambda column: (matrix @ column[:, 0])[:, None],
        residual[:, None],
        lambda column: precondition(column[:, 0])[:, None],
        max_iterations,
        relative=_RELATIVE_TOLERANCE,
        absolute=_TOLERANCE + rounding,
    )
    return change[:, 0], bool(converged[0])


def _has_long_cut(weights: list[Array]) -> bool:
    """Return whether the cut steps of a plane form a long connected line. False for a volume."""
    if len(weights) > 2:
        return False
    is_cut = np.zeros(weights[0].shape, dtype=bool)
    for d, w in enumerate(weights):
        is_cut |= (w > 0) & (
            w < _CUT_WEIGHT_SHARE * np.maximum(np.roll(w, 2, d), np.roll(w, -2, d))
        )
    if np.count_nonzero(is_cut) < _LONG_CUT:
        return False
    labels = ndimage.label(is_cut, np.ones((3, 3)))[0]
    return bool(np.bincount(labels[is_cut]).max() >= _LONG_CUT)
