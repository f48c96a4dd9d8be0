"""The uncertainty of a surface on some of the axes, seen from all of them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse

from .._spline.extruded import ExtrudedSpace
from .._spline.functionals import Functional
from .._spline.space import Space
from .._typing import Array, Index, State
from .uncertainty import Uncertainty


@dataclass(frozen=True, eq=False)
class Extruded(Uncertainty):
    """A source on the `active` axes, which is constant along the others of D."""

    inner: Uncertainty
    active: Sequence[int]
    D: int

    @cached_property
    def space(self) -> ExtrudedSpace:  # type: ignore[override]
        """The inner source's space, seen from all axes."""
        return ExtrudedSpace(self.inner.space, self.active, self.D)

    def variance(self, functional: Functional) -> Array:
        """Return the (m,) variances of the results."""
        return self.inner.variance(_OnInner(functional, self.space))

    def covariance(self, functional: Functional) -> Array:
        """Return the (m, m) covariance of the results."""
        return self.inner.covariance(_OnInner(functional, self.space))

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        """Return (size, count) random coefficients."""
        return self.inner.draw(rng, count)

    def scaled(self, factor: float) -> "Extruded":
        """Multiply the covariance by a factor."""
        return replace(self, inner=self.inner.scaled(factor))

    def state(self) -> State:
        """Return the inner source's state. The saved space says that it is extruded."""
        return self.inner.state()


@dataclass(frozen=True, eq=False)
class _OnInner(Functional):
    """A functional of all axes, as one of the splines on the active ones."""

    outer: Functional
    extruded: ExtrudedSpace

    def __len__(self) -> int:
        return len(self.outer)

    def __getitem__(self, rows: slice | Index) -> Self:
        return replace(self, outer=self.outer[rows])

    def matrix(self, space: Space) -> sparse.csr_array:
        """Return the design matrix, whose columns both spaces share."""
        return self.outer.matrix(self.extruded)
