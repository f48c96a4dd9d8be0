"""What kind of spline an axis holds, apart from where its nodes are."""

from dataclasses import dataclass
from math import ceil

#: An `extra_band` that couples every function with every other.
DENSE = 2**30


@dataclass(frozen=True)
class AxisKind:
    """Everything about an axis that stays when its nodes change."""

    degree: int
    boundary: str
    #: How much further apart than the splines' own overlap two coupled functions may be.
    extra_band: int = 0
    #: The widest footprint, which couples all the functions under it.
    footprint: float = 0.0
    #: The nodes at which the slope may jump.
    kinks: tuple[float, ...] = ()

    @property
    def periodic(self) -> bool:
        """Whether the axis is a ring."""
        return self.boundary == "periodic"

    @property
    def fewest_nodes(self) -> int:
        """The smallest node count that defines a spline."""
        return 3 if self.periodic or (self.boundary, self.degree) == ("natural", 5) else 2

    def piece_degree(self, n_nodes: int) -> int:
        """Return the degree of the pieces: a natural spline on two nodes is a straight line."""
        return 1 if (self.boundary, n_nodes) == ("natural", 2) else self.degree

    def size(self, n_nodes: int) -> int:
        """Count the free coefficients."""
        from_ends = {"free": self.degree - 1, "natural": 0, "periodic": -1}[self.boundary]
        return n_nodes + from_ends + (self.degree - 1) * len(self.kinks)

    def reach(self, n_nodes: int) -> int:
        """Return how far apart two coupled functions may be, if the nodes are evenly spread."""
        return self.piece_degree(n_nodes) + max(self.extra_band, ceil(self.footprint * n_nodes))
