"""How slopes were taken, and so which of them make the step from one pixel to the next.

With g₀ and g₁ the slopes at the step's two ends, and g₋₁ and g₂ those beyond them,

    step = (g₀ + g₁) / 2 + lean (g₁ - g₀) / 2 - α (g₋₁ - g₀ - g₁ + g₂).
"""

from dataclasses import dataclass

import numpy as np

from ..._typing import Array


@dataclass(frozen=True)
class Stencil:
    """One way of taking slopes."""

    name: str
    alpha: float = 0.0
    lean: int = 0  #: -1 if a step is the slope at its start, and 1 if it is that at its end.

    @property
    def kernel(self) -> Array:
        """The weights of g₋₁, g₀, g₁ and g₂."""
        inner = 0.5 + self.alpha
        return np.array([-self.alpha, inner - self.lean / 2, inner + self.lean / 2, -self.alpha])

    @property
    def centred(self) -> bool:
        """Whether a slope belongs to the place of its own pixel."""
        return self in (DERIVATIVE, CENTRAL)

    def noise_gain(self, wavenumbers: Array) -> Array:
        """Return the factor by which the step multiplies a wave in the slopes."""
        if self.lean:
            return np.ones(wavenumbers.shape)
        return np.cos(wavenumbers / 2) * (1 + 8 * self.alpha * np.sin(wavenumbers / 2) ** 2)

    def signal_gain(self, wavenumbers: Array) -> Array:
        """Return the step that is made of a wave's slopes, over the wave's true step."""
        if not self.centred:  # These differences add up exactly.
            return np.ones(wavenumbers.shape)
        sensor = np.sinc(wavenumbers / np.pi) if self == CENTRAL else 1.0
        return sensor * self.noise_gain(wavenumbers) / np.sinc(wavenumbers / (2 * np.pi))


#: True derivatives, and central differences such as `numpy.gradient`'s. α makes the step exact to
#: fourth order.
DERIVATIVE, CENTRAL = Stencil("derivative", 1 / 24), Stencil("central", 1 / 8)
#: The difference to the next pixel, as from `numpy.diff` (Hudgin's geometry), or from the last.
FORWARD, BACKWARD = Stencil("forward", lean=-1), Stencil("backward", lean=1)
#: The mean of the two forward differences across a square of four pixels. The steps are those
#: between the mean heights of such squares, and `fried.py` finds the heights at their corners.
FRIED = Stencil("fried")

STENCILS = {each.name: each for each in (DERIVATIVE, CENTRAL, FORWARD, BACKWARD, FRIED)}
