"""What the user asked for, and the spline spaces that it allows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._observations.observations import Observations
from .._spline.axis import Axis, axis_on, with_kinks
from .._spline.kind import DENSE, AxisKind
from .._spline.layout import Cost
from .._spline.space import Space
from .._typing import Array
from ..exceptions import UndeterminedFitError
from .placement import place_nodes

#: The most nodes on one axis at which the smoothing is chosen, and that refinement reaches.
MOST_NODES = 1025
#: On more axes than this, a full spline is too coarse to be the better fit.
MOST_BANDED_AXES = 4
# A fourth-order penalty nearly doubles the work. It pays only where the observations and axes
# are few enough for the surface between the points to matter.
_FEW_OBSERVATIONS, _FEW_AXES = 20_000, 3
_SAME_PLACE = 1e-5  # of an axis: a node this near a kink would leave a cell that rounding ruins


@dataclass(frozen=True, eq=False)
class Plan:
    """The settings that shape the spline, with one entry per axis."""

    #: Nodes in unit coordinates, or their number, or None to choose them.
    nodes: Sequence[Array | int | None]
    placements: Sequence[str]
    kinds: Sequence[AxisKind]
    smoothing: Array  #: NaN to choose it.
    signs: Sequence[int]
    finds_kinks: bool = False
    solver: str = "auto"
    swept: bool = False  #: Whether the fit is for a sweep, which has to vary and move its nodes.
    stencil: str = "auto"  #: How the slopes of a map were taken.
    tests_noise: bool = False  #: Whether a solver may allow for noise that the errors do not state.

    @property
    def automatic(self) -> list[int]:
        """The axes whose nodes are to be chosen."""
        return [d for d, nodes in enumerate(self.nodes) if nodes is None]

    @property
    def smoothed(self) -> bool:
        """Whether there is a penalty."""
        return bool(np.any(self.smoothing != 0))

    @property
    def chooses_smoothing(self) -> bool:
        """Whether the smoothing is automatic along every axis."""
        return bool(np.isnan(self.smoothing).all())

    def counts(self, cells: int = 0) -> list[int]:
        """Return the node counts, giving automatic axes this many cells or as few as they allow."""
        return [
            max(cells + 1, kind.fewest_nodes)
            if nodes is None
            else (nodes if isinstance(nodes, int) else len(nodes))
            for nodes, kind in zip(self.nodes, self.kinds, strict=True)
        ]

    def kinds_for(self, obs: Observations) -> list[AxisKind]:
        """Return the kinds of axis, with bands wide enough for the observations and the penalty."""
        few = len(obs.U) <= _FEW_AXES and obs.count <= _FEW_OBSERVATIONS
        extra = DENSE if obs.dense else int(few and np.isnan(self.smoothing).any())
        widths = obs.probes.footprint().tolist()
        return [
            replace(kind, extra_band=extra, footprint=width)
            for kind, width in zip(self.kinds, widths, strict=True)
        ]

    def cost(self, counts: Sequence[int], obs: Observations) -> Cost:
        """Return the cost of the space with these node counts."""
        return Cost.of(counts, self.kinds_for(obs))

    def build(self, obs: Observations, counts: Sequence[int]) -> Space:
        """Return the space with these node counts."""
        self.cost(counts, obs).require()
        return Space([self.axis(obs, d, count) for d, count in enumerate(counts)])

    def axis(self, obs: Observations, d: int, count: int) -> Axis:
        """Return axis d, with this many nodes unless they were given. Kinks are nodes too."""
        nodes, kind = self.nodes[d], self.kinds_for(obs)[d]
        if isinstance(nodes, np.ndarray):
            apart = np.all(np.abs(np.subtract.outer(nodes, kind.kinks)) > _SAME_PLACE, axis=1)
            apart[[0, -1]] = True
            return axis_on(np.union1d(nodes[apart], kind.kinks), kind)
        return axis_on(with_kinks(place_nodes(obs, d, count, self.placements[d]), kind.kinks), kind)

    def with_kink(self, d: int, position: float) -> "Plan":
        """Let the slope jump at one more place along axis d."""
        kinds = list(self.kinds)
        kinds[d] = replace(kinds[d], kinks=tuple(sorted({*kinds[d].kinks, position})))
        return replace(self, kinds=kinds)

    def straightened(self, axes: Sequence[int]) -> "Plan":
        """Make straight lines of those axes that are not periodic."""
        nodes, kinds = list(self.nodes), list(self.kinds)
        for d in axes:
            if not kinds[d].periodic:
                nodes[d], kinds[d] = 2, AxisKind(3, "natural")
        return replace(self, nodes=nodes, kinds=kinds)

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


def require_noise_estimate(obs: Observations, dof: float) -> None:
    """Refuse data that leave no degree of freedom to tell an unknown noise level from."""
    if dof < 1 and obs.main_group.level in ("unknown", "relative"):
        raise UndeterminedFitError(
            f"The noise level is undetermined: y holds too few observations ({obs.count}). Pass "
            "sample_cov with absolute_sigma=True, use fewer nodes, or add data."
        )
