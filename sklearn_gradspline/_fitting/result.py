"""What one fit returns, whichever solver made it."""

from collections.abc import Sequence
from dataclasses import dataclass

from .._inputs.measurements import Measurements
from .._noise.wording import noise_warning
from .._select.choice import Choice
from .._surface.surface import Surface
from .._surface.uncertainty import Uncertainty
from .._typing import Array, Mask


@dataclass(frozen=True, eq=False)
class NoiseFound:
    """What a fit learned of the noise, in the user's units."""

    scale: Array  #: (m,): the factor on the given errors, or the noise if none were given.
    outliers: Mask  #: (n,)
    correlation: Array  #: (D,) lengths.


@dataclass(frozen=True, eq=False)
class Fitted:
    """A surface, and the figures that describe its fit."""

    surface: Surface
    reference: Array  #: (D,)
    nodes: list[Array]
    kinks: list[Array]
    chi2: float
    dof: float
    smoothing: Array  #: (D,)
    noise: NoiseFound
    #: Reasons not to trust the fit.
    doubts: Sequence[Warning] = ()
    notes: Sequence[str] = ()  #: What the noise model found, apart from outliers.
    #: For a sweep: the measurements with the errors that the fit used, the uncertainty that no
    #: other nodes would change, and the solved problem. They are large, and are not stored.
    used: Measurements | None = None
    unexplained: Sequence[Uncertainty] = ()
    choice: Choice | None = None

    @property
    def findings(self) -> list[Warning]:
        """The warnings, which the caller may issue."""
        return [*self.doubts, *noise_warning(self.noise.outliers, self.notes)]
