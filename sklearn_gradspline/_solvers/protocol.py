"""The interface between the solvers and the noise model and model search that call them.

A solver takes weighted observations and returns a `Fit`. These terms are used throughout.

- A *channel* is one slope component, or the value of the surface. Observations are held as
  (channels, n) arrays for n points, which lie in the unit box of D axes.
- A *group* is a set of observations that share one noise level. Its *scale* multiplies its weights,
  and its *dispersion* φ multiplies its variances.
- The *criterion* is -2 log of the marginal likelihood, so lower is better.
- `size` is the number of spline coefficients.
- A *sweep* fits many node sets and averages them, as in Endrődi's paper: see docs/method.md.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from .._observations.observations import Observations
from .._observations.periodogram import Periodogram, residual_periodogram
from .._runtime.findings import Finding
from .._spline.space import Space
from .._typing import Array, Index, Mask
from .kinks import Kink
from .uncertainty import LowRank, Uncertainty

#: Residuals below this share of the RMS slope may be the spline's own approximation error. The
#: value is a heuristic.
RESOLUTION = 1e-4
#: Residuals above this share of the RMS slope are surely not that error. The factor is a margin
#: chosen by judgement.
LEAST_NOISE = 10 * RESOLUTION
# Data that come without errors may have no noise at all, so `RESOLUTION` is multiplied by this for
# them. The value is a heuristic.
_FACTOR_WITHOUT_ERRORS = 10
# A fit whose effective degrees of freedom exceed this share of the observations nearly interpolates
# them, so small residuals do not show that the data are free of noise. The value is a heuristic.
_INTERPOLATING_SHARE = 0.7
# The largest rank of the covariance that `Fit.response_to_errors` returns. It is a cost trade-off.
_MOST_COLUMNS = 128
# This many columns of the root of that covariance are computed at once, which bounds the memory.
_COLUMNS_AT_ONCE = 32


def resolution(obs: Observations) -> float:
    """Return the variance below which residuals say nothing about the noise."""
    share = RESOLUTION * (_FACTOR_WITHOUT_ERRORS if obs.main_group.level == "unknown" else 1)
    return share**2 * obs.mean_square_slope


@dataclass(frozen=True, eq=False)
class Alternative:
    """A candidate model that refinement would not reach, such as one with a further kink."""

    description: str  #: Its name in `candidates_`.
    fit: Callable[[Observations], "Fit"]  #: Fits the model to the weighted observations given.
    #: Whether it may resolve detail that was taken for noise. If so, the observations that were
    #: down-weighted for that detail must get their weights back first.
    finer: bool = False
    proven: bool = False  #: Whether a direct test of the data supports it, whatever its criterion.


@dataclass(frozen=True, eq=False)
class Refits:
    """J fits with moved nodes, expressed in one spline space that contains them all."""

    space: Space
    coefs: Array  #: (size, J)
    grids: list[list[Array]]  #: Each refit's own nodes along each axis.

    @classmethod
    def of_one(cls, space: Space, coef: Array) -> "Refits":
        """Return a single spline on its own nodes."""
        return cls(space, coef[:, None], [space.grids])


@dataclass(frozen=True)
class Truncation:
    """The detail of the surface that is just too fine for the fit's space to represent."""

    length: float  #: A bound on its RMS height over its RMS gradient, in the unit box.
    share: float  #: The part of the residuals' variance that the solver expects it to make.


class Fit(ABC):
    """A surface fitted to weighted observations, with its smoothing and dispersions tuned.

    A fit never changes. The methods that improve it return a new one.
    """

    solver: str  #: The name of the solver, as `solver_` reports it.
    #: The smallest outlier weight that the solver accepts, as a share of the nominal weight.
    least_weight: float = 1e-4
    #: Whether the smoothing varies along an axis, so that it can weaken around a single point.
    adapts_locally: bool = False
    #: Whether the criterion is the likelihood of all observations, and not only of their curl. Only
    #: then can it compare fits that treat single observations differently.
    has_full_likelihood: ClassVar[bool] = True

    obs: Observations
    space: Space

    # The fit itself

    @property
    @abstractmethod
    def coef(self) -> Array:
        """The (size,) coefficients."""

    @property
    @abstractmethod
    def scales(self) -> Array:
        """The (groups,) factors on the weights of `obs`."""

    @property
    def dispersions(self) -> Array:
        """The (groups,) factors φ on the variances of `obs` that the residuals call for."""
        return 1 / self.scales

    @property
    @abstractmethod
    def criterion(self) -> float:
        """-2 log of the marginal likelihood, without the sum of the log variances of `obs`."""

    @property
    def penalty(self) -> float:
        """A term to add to the criterion: -2 log of prior odds that it does not include.

        This is not the roughness penalty, which is part of the criterion.
        """
        return 0.0

    @property
    @abstractmethod
    def edf(self) -> float:
        """The effective degrees of freedom."""

    @property
    def kinks(self) -> Sequence[Kink]:
        """The kinks that were found. Those that the user gave are not among them."""
        return ()

    @abstractmethod
    def smoothing(self) -> Array:
        """Return the (D,) smoothing, as the regressor's parameter of that name measures it."""

    # Its residuals

    @cached_property
    def fitted(self) -> Array:
        """The (channels, n) fitted values of the observations."""
        return self.obs.probes.evaluate(self.space, self.coef)

    @abstractmethod
    def fitted_variances(self, rows: Index) -> Array:
        """Return the (channels, rows) variances of `fitted`: the leverages over the weights."""

    def is_extrapolated(self, rows: Index) -> Mask:
        """Mark the rows at which `approximation_variances` is only a generous bound."""
        return np.zeros(len(rows), dtype=bool)

    def approximation_variances(self, rows: Index) -> Array | float:
        """Return the (channels, rows) variances of any error that `fitted` has beyond noise."""
        return 0.0

    def reduced_chi2(self) -> float:
        """Return χ² per residual degree of freedom of the main group, at its unscaled weights."""
        group = self.obs.main_group
        dof = max(group.count * (1 - self.edf / self.obs.count), 1.0)
        return group.chi2_between(self.fitted, self.obs.targets) / dof

    @cached_property
    def periodogram(self) -> Periodogram | None:
        """The power of the residual slopes at each wavelength, if the layout can show it."""
        return residual_periodogram(self.obs, self.fitted, self.scales, self.edf)

    @property
    def noiseless(self) -> bool:
        """Whether the noise is below `RESOLUTION`, and the fit is far from interpolating."""
        variances = 1 / (self.scales * self.obs.mean_weights)
        tiny = np.all(variances < RESOLUTION**2 * self.obs.mean_square_slope)
        return bool(tiny) and self.edf < _INTERPOLATING_SHARE * self.obs.count

    # Better fits

    @property
    def resolved(self) -> bool:
        """False if the solver reached a limit on its size while the data called for more detail."""
        return True

    @property
    def costly(self) -> bool:
        """Whether another fit takes seconds, so that the noise is to be updated fewer times."""
        return False

    @property
    def penalised_chi2(self) -> float | None:
        """χ² plus the prior's quadratic form. None unless the size of the prior is tuned."""
        return None

    @abstractmethod
    def reweighted(self, obs: Observations) -> "Fit":
        """Return a fit of the same points with other weights, starting from this fit."""

    def retuned(self, obs: Observations) -> "Fit":
        """Like `reweighted`, but discard any local adaptation of the smoothing first."""
        return self.reweighted(obs)

    def refined(self) -> "Fit | None":
        """Return the fit after one step of refinement, or None if no step is needed or possible."""
        return None

    def alternatives(self, unscreened: Observations) -> Iterator[Alternative]:
        """Yield the other candidate models that are worth fitting.

        `unscreened` is `obs` with any outliers at their full weight.
        """
        yield from ()

    def finished(self) -> "Fit":
        """Return the fit to report, with any corrections that the model search skips for speed."""
        return self

    def finished_beside(self, best: "Fit") -> "Fit":
        """Return `finished`, and reuse any work from the finished fit of the best candidate."""
        return self.finished()

    # Its errors

    @abstractmethod
    def uncertainty(self, beyond_replicas: bool = False) -> list[Uncertainty]:
        """Return the independent sources of the surface's uncertainty.

        With `beyond_replicas`, return only the part that the scatter of refitted replicas of the
        slopes does not show, such as the bias from smoothing.
        """

    def truncation(self) -> Truncation:
        """Describe the detail that the fit leaves out, whose longest wavelength is two cells."""
        # This is the mean width of the cell at a random position, along each axis.
        widths = [np.diff(nodes) @ np.diff(nodes) for nodes in self.space.grids]
        return Truncation(float(np.mean(widths)) / np.pi, share=float(not self.resolved))

    def noise_factor(self) -> float:
        """Return the ratio of the noise level averaged over its posterior to its point estimate."""
        return 1.0

    def findings(self) -> list[Finding]:
        """Return the warnings and notes that are specific to the solver."""
        return []

    def respond(self, changes: Array) -> Array:
        """Return the (size, J) changes of `coef` for (k, n, J) changes of the first k channels.

        A solver that does not implement this must decline data with replicas, by its `refusal` in
        the table of solvers.
        """
        raise NotImplementedError

    def response_to_errors(self, channels: Index, rows: Index, sizes: Array) -> list[Uncertainty]:
        """Return the uncertainty that further, independent errors of some observations cause.

        The three arrays have one entry for each such observation. `sizes` are standard deviations.
        """
        # If there are more errors than columns, several share a column, with random signs.
        count = min(len(sizes), _MOST_COLUMNS)
        rank = np.argsort(np.argsort(-sizes))
        columns = rank % count
        signed = sizes * np.random.default_rng(0).choice([-1.0, 1.0], len(sizes))[rank]
        root = np.empty((self.space.size, count))
        for first in range(0, count, _COLUMNS_AT_ONCE):
            batch = (first <= columns) & (columns < first + _COLUMNS_AT_ONCE)
            changes = np.zeros((*self.obs.targets.shape, min(_COLUMNS_AT_ONCE, count - first)))
            changes[channels[batch], rows[batch], columns[batch] - first] = signed[batch]
            root[:, first : first + _COLUMNS_AT_ONCE] = self.respond(changes)
        return [LowRank(self.space, root)]

    # For a sweep of node sets

    def perturbed(self) -> Iterator[Iterator[Refits]]:
        """Yield groups of refits with slightly moved nodes, for the paper's instability 𝒟.

        Each group gives one term of 𝒟. A solver that has no nodes to move must decline a sweep, by
        its `refusal` in the table of solvers.
        """
        raise NotImplementedError

    def node_counts_to_sweep(self) -> list[tuple[int, ...]] | None:
        """Return the node counts for a sweep, or None if it should vary this fit's own nodes."""
        return None
