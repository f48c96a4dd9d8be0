"""The heights whose differences best match some steps: a weighted Poisson equation.

Minimising Σ w (Δh - step)² + Σ t (h - known)² gives

    (Dᵀ W D + T) h = Dᵀ W steps + T known.

=========================================  ==================================================
Weights                                    Solved by
=========================================  ==================================================
equal, on a whole grid                     one cosine transform
cut along a line, as at a cliff            a sparse factorisation
any others                                 conjugate gradients, preconditioned by the transform
=========================================  ==================================================
"""

from dataclasses import dataclass
from functools import cached_property
from math import prod

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse.linalg import SuperLU, splu

from ..._runtime.limits import fits_in_memory
from ..._typing import Array, Index
from ..conjugate_gradients import conjugate_gradients
from .pixels import Pixels
from .steps import filled_in, last, usual_weights

# The iteration gives way to a factorisation after the first number of steps. If the grid is too
# large for that, it stops after the second.
_QUICK_ITERATIONS, _MOST_ITERATIONS = 60, 1500
# Weights slow the iteration if their 98th percentile is this many times their 2nd. Those are taken
# from every so many steps.
_VARIED, _STRIDE = 8.0, 7
# The iteration stops once the error that it seems to leave is this many standard deviations. Behind
# a slit in a mask, the true one can be several times that.
_TOLERANCE = 0.05
# It also stops at this share of the heights, which is rounding.
_ROUNDING = 1e-11
# A factorisation holds about this many numbers for each pixel of a plane.
_FACTOR_FLOATS = 250
_MOST_FACTORED = 5e6
# This share of the diagonal is added to it, which holds each separate piece where a guess put it.
_LOOSE = 1e-10
# A step is cut if it has less than this share of the weight of a step nearby. A line of so many cut
# steps takes the iteration longer than a factorisation would.
_CUT, _LONG_CUT = 0.01, 60


def sources(rises: list[Array], weights: list[Array] | Array) -> Array:
    """Return Dᵀ W s."""
    total = np.zeros(rises[0].shape)
    for d, (rise, weight) in enumerate(zip(rises, weights, strict=True)):
        flow, into = np.moveaxis(rise * weight, d, 0), np.moveaxis(total, d, 0)
        into -= flow
        into[1:] += flow[:-1]
        into[0] += flow[-1]
    return total


def weighted_laplacian(weights: list[Array], periodic: list[bool]) -> sparse.sparray:
    """Return Dᵀ W D for images of weights."""
    shape = weights[0].shape
    diagonal, bands, offsets = np.zeros(shape), [], []
    for d, w in enumerate(weights):
        diagonal += w + np.roll(w, 1, d)
        stride, inner, seam = prod(shape[d + 1 :]), w.copy(), np.zeros(shape)
        np.moveaxis(inner, d, 0)[-1] = 0.0
        links = [(inner, stride)]
        if periodic[d]:
            np.moveaxis(seam, d, 0)[0] = np.moveaxis(w, d, 0)[-1]
            links.append((seam, stride * (shape[d] - 1)))
        for link, offset in links:
            bands += [-link.ravel()[:-offset]] * 2
            offsets += [offset, -offset]
    return sparse.diags_array([diagonal.ravel(), *bands], offsets=[0, *offsets])


@dataclass(eq=False)
class Poisson:
    """The equations for one set of weights, which must be on the scale of the noise."""

    pixels: Pixels
    weights: list[Array]  #: An image for each axis.
    ties: Array | None = None  #: T, as an image.
    #: Subtracted from the matrix, with its value for each wave. Fried's geometry needs that.
    relief: tuple[sparse.sparray, Array] | None = None
    converged: bool = True  #: False once any iteration has failed.

    @cached_property
    def matrix(self) -> sparse.sparray:
        """The left-hand side."""
        matrix = weighted_laplacian(self.weights, [axis.periodic for axis in self.pixels.sites])
        if self.ties is not None:
            matrix = matrix + sparse.diags_array(self.ties.ravel())
        return matrix if self.relief is None else matrix - self.relief[0]

    @cached_property
    def direct(self) -> bool:
        """Whether to factorise at once."""
        return _can_factorise(self.pixels.shape) and _has_long_cut(self.weights)

    def solve(self, rhs: Array, guess: Array | None = None) -> Array:
        """Return the image of heights. In gaps and between separate pieces they follow a guess."""
        heights, failed = np.zeros(rhs.size) if guess is None else guess.ravel(), True
        if not self.direct:
            heights, failed = self._iterate(rhs.ravel(), heights, _QUICK_ITERATIONS)
        if failed and _can_factorise(self.pixels.shape):
            self.direct = True
            change = self.solve_linked(rhs - (self.matrix @ heights).reshape(rhs.shape))
            linked = self.matrix.diagonal().reshape(rhs.shape) > 0
            return heights.reshape(rhs.shape) + filled_in(change, linked)
        if failed:
            heights, failed = self._iterate(rhs.ravel(), heights, _MOST_ITERATIONS)
        self.converged &= not failed
        return heights.reshape(rhs.shape)

    def solve_linked(self, rhs: Array) -> Array:
        """Solve by the factorisation, and leave 0 at the pixels that nothing links."""
        linked, factor = self._factor
        heights = np.zeros(rhs.shape)
        heights.flat[linked] = factor.solve(rhs.take(linked))
        return heights

    @cached_property
    def _factor(self) -> tuple[Index, SuperLU]:
        diagonal = self.matrix.diagonal()
        linked = np.flatnonzero(diagonal > 0)
        definite = sparse.csr_array(self.matrix + sparse.diags_array(_LOOSE * diagonal))
        # Narrow panels suit so sparse a matrix, and take a third less time than the default.
        return linked, splu(
            definite[linked][:, linked].T,
            "MMD_AT_PLUS_A",
            diag_pivot_thresh=0.0,
            relax=1,
            panel_size=1,
            options={"SymmetricMode": True},
        )

    def _iterate(self, rhs: Array, start: Array, steps: int) -> tuple[Array, bool]:
        """Take steps of conjugate gradients, and return whether those were too few."""
        change, converged = conjugate_gradients(
            lambda column: (self.matrix @ column[:, 0])[:, None],
            (rhs - self.matrix @ start)[:, None],
            lambda column: self._precondition(column[:, 0])[:, None],
            steps,
            relative=_ROUNDING,
            absolute=_TOLERANCE + _ROUNDING * float(abs(rhs @ start)) ** 0.5,
        )
        return start + change[:, 0], not converged[0]

    @cached_property
    def _usual(self) -> Array:
        return usual_weights(self.weights)

    @cached_property
    def _spectrum(self) -> Array:
        """What the matrix does to each wave, if all weights are taken to be the usual ones."""
        usual = self._usual
        spectrum = self.pixels.laplacian(usual)
        if self.relief is not None:
            spectrum -= self.relief[1]
        if self.ties is not None:
            # Ties hold the constant. However strong they are, the steps around them give way.
            held = np.minimum(self.ties, usual.mean()).mean()
            spectrum.flat[0] = min(held, spectrum.min())
            spectrum += np.min(self.ties)
        return spectrum

    @cached_property
    def _least(self) -> float:
        return float(self._spectrum.min())

    def _smooth(self, vector: Array) -> Array:
        """Solve the equations for equal weights. A preconditioner needs only single precision."""
        size = max(vector.max(), -vector.min()) or 1.0
        single = np.multiply(vector, 1 / size, out=np.empty(len(vector), np.float32))
        waves = self.pixels.waves(single.reshape(self.pixels.shape), reuse=True)
        waves *= self._inverse_spectrum
        smoothed = self.pixels.waves(waves, back=True, reuse=True).ravel()
        return np.multiply(smoothed, size / self._least, dtype=float)

    @cached_property
    def _inverse_spectrum(self) -> Array:
        return (self._least / self._spectrum).astype(np.float32)

    def _precondition(self, residual: Array) -> Array:
        if self.ties is None:
            return self._approximate_inverse(residual)
        # A pixel that is tied more strongly than it is linked hardly moves with its neighbours.
        free = self._free_shares
        return (
            free * self._approximate_inverse(free * residual)
            + (1 - free) * residual / self._diagonal
        )

    @cached_property
    def _free_shares(self) -> Array:
        assert self.ties is not None
        return 1 - self.ties.ravel() / self._diagonal

    @cached_property
    def _diagonal(self) -> Array:
        diagonal = self.matrix.diagonal()
        return np.where(diagonal > 0, diagonal, np.inf)

    def _approximate_inverse(self, residual: Array) -> Array:
        """Apply L⁻¹, the inverse for equal weights, or an improvement on it for varied ones.

        L⁻¹ Dᵀ W⁻¹ D L⁻¹ is the exact inverse wherever the weights change slowly. The diagonal
        serves where they change from pixel to pixel.
        """
        if self._inverse_weights is None:
            return self._smooth(residual)
        between = self._inverse_weights @ self._smooth(residual)
        constant = residual.mean() / self._spectrum.flat[0]
        return self._smooth(between) + residual / self._diagonal + constant

    @cached_property
    def _inverse_weights(self) -> sparse.sparray | None:
        """Dᵀ (w̄² / W) D for blurred weights W, or None unless those vary much."""
        inverses, periodic = [], [axis.periodic for axis in self.pixels.sites]
        for d, (weights, mean) in enumerate(zip(self.weights, self._usual, strict=True)):
            some = weights.ravel()[::_STRIDE]
            low, high = np.percentile(some[some > 0], [2, 98]) if some.any() else (1.0, 1.0)
            if high < _VARIED * low:
                return None
            blurred = ndimage.uniform_filter(filled_in(weights, weights > 0), 3, mode="nearest")
            inverses.append(mean**2 / np.maximum(blurred, low / _VARIED))
            inverses[-1][last(d)] *= periodic[d]
        return weighted_laplacian(inverses, periodic)


def _can_factorise(shape: tuple[int, ...]) -> bool:
    thickness = prod(sorted(shape)[:-2])  # The factors of a volume fill in far more.
    load = prod(shape) * thickness
    return load <= _MOST_FACTORED and fits_in_memory(_FACTOR_FLOATS * load)


def _has_long_cut(weights: list[Array]) -> bool:
    """Return whether steps of a plane that have lost most of their weight join up to a line."""
    if len(weights) > 2:
        return False
    cut = np.zeros(weights[0].shape, dtype=bool)
    for d, w in enumerate(weights):
        cut |= (w > 0) & (w < _CUT * np.maximum(np.roll(w, 2, d), np.roll(w, -2, d)))
    if np.count_nonzero(cut) < _LONG_CUT:
        return False
    labels = ndimage.label(cut, np.ones((3, 3)))[0]
    return bool(np.bincount(labels[cut]).max() >= _LONG_CUT)
