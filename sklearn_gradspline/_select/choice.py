"""The chosen fit, and the figures that describe it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.stats import gmean

from .._solve.banded.monotonic import make_monotonic
from .._solve.banded.problem import Solution
from .._typing import Array
from .evidence import axis_strengths
from .weights import nominal_scales


@dataclass(frozen=True, eq=False)
class Choice:
    """The problem that was chosen, solved."""

    solution: Solution
    signs: Sequence[int]
    #: False if the automatic nodes ran out of room while the fit was still improving.
    resolved: bool = True
    #: -2 log of the evidence at the most likely weights, to compare fits of the same observations.
    score: float = np.inf

    @property
    def tuned(self) -> bool:
        """Whether the weights were tuned on these nodes, so that there is a score."""
        return self.score < np.inf

    @property
    def dof(self) -> float:
        """Observations less effective parameters."""
        return self.solution.obs.count - self.solution.n_parameters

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
    def _misfits(self) -> Array:
        return self.solution.exact_chi2(self.coef)

    @property
    def _scales_as_reported(self) -> Array:
        stated = [group.noise == "stated" for group in self.solution.obs.groups]
        return np.where(stated, self._nominal, self.solution.tuning.scales)

    @property
    def chi2_given(self) -> float:
        """χ² by the errors as they were given, or as they were estimated if none were."""
        relative = [group.noise == "relative" for group in self.solution.obs.groups]
        return float(np.where(relative, 1.0, self._scales_as_reported) @ self._misfits)

    @property
    def chi2_scaled(self) -> float:
        """χ² by the errors that the error bars rest on."""
        return float(self._scales_as_reported @ self._misfits)

    def noise_scale(self) -> Array:
        """Return the estimated factor on each component's standard deviation."""
        obs = self.solution.obs
        result = np.ones(obs.probes.n_slopes)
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
