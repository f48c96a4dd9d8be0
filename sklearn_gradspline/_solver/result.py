"""A finished fit, and the figures that describe it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.stats import gmean

from .._typing import Array
from .evidence import axis_strengths
from .monotonic import make_monotonic
from .problem import Solution
from .tuning import nominal_scales


@dataclass(frozen=True, eq=False)
class Fit:
    """A finished fit."""

    solution: Solution
    signs: Sequence[int]
    #: False if the automatic nodes ran out of room while the fit was still improving.
    resolved: bool = True

    @cached_property
    def coef(self) -> Array:
        """The coefficients, constraints included."""
        s = self.solution
        if not any(self.signs):
            return s.coef
        return make_monotonic(s.space, s.precision, s.coef, self.signs)

    @cached_property
    def _nominal(self) -> Array:
        return nominal_scales(self.solution.problem, self.solution.penalty is not None)

    @property
    def inflation(self) -> float:
        """The factor on the stated variances with which the smoothing was chosen."""
        tuning = self.solution.tuning
        return self._nominal[0] / tuning.scales[0] if tuning.inflated else 1.0

    @cached_property
    def chi2(self) -> tuple[float, float]:
        """χ² by the errors as they were given, and by the errors as they were rescaled."""
        s = self.solution
        noise = np.array([group.noise for group in s.obs.groups])
        used = np.where(noise == "stated", self._nominal, s.tuning.scales)
        chi2 = s.exact_chi2(self.coef)
        return float(np.where(noise == "relative", 1.0, used) @ chi2), float(used @ chi2)

    def noise_scale(self) -> Array:
        """Return the estimated factor on each component's standard deviation."""
        obs = self.solution.obs
        result = np.ones(len(obs.U))
        for group, scale in zip(obs.groups, self.solution.tuning.scales, strict=True):
            if group.noise in ("relative", "unknown"):
                result[list(group.components)] = np.sqrt(group.unit / scale)
        return result

    def smoothing(self) -> Array:
        """Return the smoothing along each axis, averaged in the log."""
        s = self.solution
        if s.tuning.roughness is None:
            return np.zeros(len(s.space.axes))
        result = []
        strengths = axis_strengths(s.problem, s.tuning.scales)
        for weights, strength, grid in zip(
            s.tuning.roughness, strengths, s.space.grids, strict=True
        ):
            # A fourth-order weight v damps the same waves as a third-order weight v^(2/3).
            local = weights[0] / strength + np.sum((weights[1:] / strength) ** (2 / 3), axis=0)
            result.append(gmean(local, weights=np.diff(grid)) if local.all() else 0.0)
        return np.array(result)
