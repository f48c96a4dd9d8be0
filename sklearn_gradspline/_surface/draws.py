"""Whole surfaces, drawn at random from what the data allow."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from operator import add

import numpy as np

from .._spline.control_net import nearly_as_is_but_monotonic
from .._spline.functionals import Derivative, Difference, Functional
from .._spline.space import Space
from .._spline.sparse_space import SparseSpace
from .._typing import Array, Index, Orders


@dataclass(frozen=True, eq=False)
class Anchor:
    """How a spline's constant is fixed: S = spline - spline(point) + offset."""

    offset: float
    point: Array | None  #: (D,), in the unit box. None if measured values fix the constant.

    def measured_from(self, functional: Functional) -> Functional:
        """Return the functional of the spline that equals `functional` of S - offset."""
        if self.point is None or not functional.mass:
            return functional
        return Difference(Derivative.along(self.point[:, None]), functional, functional.mass)


@dataclass(frozen=True, eq=False)
class Draws:
    """Each draw is a sum of splines, one from each part."""

    parts: Sequence[tuple[Space, Array]]  #: Spaces, with (size, count) coefficients.
    anchor: Anchor

    def __len__(self) -> int:
        return self.parts[0][1].shape[1]

    def __getitem__(self, which: slice) -> "Draws":
        return replace(self, parts=[(space, coefs[:, which]) for space, coefs in self.parts])

    def values(self, functional: Functional) -> Array:
        """Return the (m, count) results."""
        anchored = self.anchor.measured_from(functional)
        result = anchored.apply(*self.parts[0])
        for part in self.parts[1:]:
            result += anchored.apply(*part)
        result += functional.mass * self.anchor.offset
        return result

    def paired(self, functional: Functional, which: Index) -> Array:
        """Return result i of draw ``which[i]``, (m,), leaving out the surface's constant."""
        result = np.zeros(len(which))
        for space, coefs in self.parts:
            entries = functional.matrix(space).tocoo()
            terms = entries.data * coefs[entries.col, which[entries.row]]
            result += np.bincount(entries.row, terms, len(which))
        return result

    def on_lattice(self, lines: Sequence[Array], orders: Orders | None = None) -> Array:
        """Return a derivative on a lattice, (*lengths, count), leaving out the constant."""
        return reduce(add, (space.on_lattice(coefs, lines, orders) for space, coefs in self.parts))

    def slopes_and_curvatures(self, U: Array, which: Index) -> tuple[Array, Array]:
        """Return the (m, D) gradient and (m, D, D) Hessian of draw ``which[i]`` at point i."""
        parts = [space.slopes_and_curvatures(coefs, U, which) for space, coefs in self.parts]
        slopes, curvatures = zip(*parts, strict=True)
        return reduce(add, slopes), reduce(add, curvatures)

    def merged(self) -> "Draws":
        """Add up the parts that share a space."""
        sums: dict[Space, Array] = {}
        for space, coefs in self.parts:
            sums[space] = sums[space] + coefs if space in sums else coefs
        return replace(self, parts=list(sums.items()))

    def monotonic(self, signs: Sequence[int]) -> "Draws":
        """Make every draw of a full spline rise or fall along the axes that have a sign.

        A sparse surface has no control net to do that with, so its draws stay as they are.
        """
        if not any(signs) or isinstance(self.parts[0][0], SparseSpace):
            return self
        # Micro-scale variation, the one sparse part of a full spline, is never monotonic.
        parts = [part for part in self.parts if not isinstance(part[0], SparseSpace)]
        finest = max((space for space, _ in parts), key=_richness)
        total = reduce(add, (finest.embed(*part) for part in parts)).reshape(*finest.shape, -1)
        return replace(self, parts=[nearly_as_is_but_monotonic(finest, total, signs)])


def _richness(space: Space) -> tuple[bool, int]:
    return any(axis.piece_degree > 1 for axis in space.axes), space.size
