"""What the grid solver's sources of uncertainty share: they are saved with their sites."""

from dataclasses import asdict, dataclass, fields
from typing import ClassVar, Self

from ..._inputs.lattice import Sites
from ..._spline.space import Space
from ..._typing import State
from ..uncertainty import Uncertainty


@dataclass(frozen=True, eq=False)
class OnSites(Uncertainty):
    """A source whose space follows from the sites of a grid."""

    kind: ClassVar[str]  #: Its name in a saved model.

    sites: tuple[Sites, ...]

    def state(self) -> State:
        """Return every field."""
        state = {field.name: getattr(self, field.name) for field in fields(self)}
        return {**state, "kind": self.kind, "sites": list(map(asdict, self.sites))}

    @classmethod
    def from_state(cls, state: State, space: Space) -> Self:
        """Rebuild a source from its `state`."""
        arguments = {name: entry for name, entry in state.items() if name != "kind"}
        return cls(**{**arguments, "sites": tuple(Sites(**axis) for axis in state["sites"])})
