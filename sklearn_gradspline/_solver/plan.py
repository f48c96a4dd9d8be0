"""What the user asked for, and the spline spaces that it allows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._observations.observations import Observations
from .._spline.axis import DENSE, Axis, fewest_nodes
from .._spline.layout import Cost
from .._spline.placement import place_nodes
from .._spline.space import Space
from .._typing import Array
from ..exceptions import UndeterminedFitError

_FEW = 20_000  # observations


@dataclass(frozen=True, eq=False)
class Plan:
    """The settings, with one entry per axis."""

    #: Nodes in unit coordinates, or their number, or None to choose them.
    nodes: Sequence[Array | int | None]
    placements: Sequence[str]
    degrees: Sequence[int]
    boundaries: Sequence[str]
    smoothing: Array  #: NaN to choose it.
    signs: Sequence[int]

    @property
    def automatic(self) -> list[int]:
        """The axes whose nodes are to be chosen."""
        return [d for d, nodes in enumerate(self.nodes) if nodes is None]

    @property
    def smoothed(self) -> bool:
        """Whether there is a penalty."""
        return bool(np.any(self.smoothing != 0))

    def counts(self, cells: int = 0) -> list[int]:
        """Return the node counts, giving automatic axes this many cells or as few as they allow."""
        return [
            max(cells + 1, fewest_nodes(degree, boundary))
            if nodes is None
            else (nodes if isinstance(nodes, int) else len(nodes))
            for nodes, degree, boundary in zip(
                self.nodes, self.degrees, self.boundaries, strict=True
            )
        ]

    def _spread(self, obs: Observations) -> int:
        """Return how much wider than the splines' own the band must be.

        One more allows a fourth-order penalty. That nearly doubles the work, and pays only where
        the points are few enough for the surface between them to matter.
        """
        if obs.dense:
            return DENSE
        return int(np.isnan(self.smoothing).any() and len(obs.U) <= 3 and obs.count <= _FEW)

    def cost(self, counts: Sequence[int], obs: Observations) -> Cost:
        """Return the cost of the space with these node counts."""
        return Cost.of(counts, self.degrees, self.boundaries, self._spread(obs))

    def build(self, obs: Observations, counts: Sequence[int]) -> Space:
        """Return the space with these node counts."""
        return Space([self.axis(obs, d, count) for d, count in enumerate(counts)])

    def axis(self, obs: Observations, d: int, count: int) -> Axis:
        """Return axis d, with this many nodes unless they were given."""
        nodes = self.nodes[d]
        if not isinstance(nodes, np.ndarray):
            nodes = place_nodes(obs, d, count, self.placements[d])
        return Axis(nodes, self.degrees[d], self.boundaries[d], self._spread(obs))

    def straightened(self) -> "Plan":
        """Return the plan whose automatic axes, on two nodes, are straight lines."""
        degrees, boundaries = list(self.degrees), list(self.boundaries)
        for d in self.automatic:
            if boundaries[d] != "periodic":
                degrees[d], boundaries[d] = 3, "natural"
        return replace(self, degrees=degrees, boundaries=boundaries)

    def require_enough(self, obs: Observations) -> None:
        """Refuse a fit that has too few observations, or is too large, before any work."""
        cost = self.cost(self.counts(), obs)
        parameters = cost.size - (not obs.has_values)
        if not self.smoothed and obs.count < parameters:
            raise UndeterminedFitError(
                f"The fit is undetermined: y holds {obs.count} observations, fewer than the "
                f"{parameters} parameters of n_nodes={list(cost.counts)}. Use fewer nodes, add "
                "data, or set smoothing='auto'."
            )
        cost.require()
