"""What a solver owes the model above it: a `Fit` of weighted observations."""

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
from .._typing import Array, Index
from .kinks import Kink
from .uncertainty import LowRank, Uncertainty

#: Residuals below this share of the RMS slope may be the spline's own approximation error.
RESOLUTION = 1e-4
# Data that come without errors may have no noise at all, so the share is then this much larger.
_WITHOUT_ERRORS = 10
# A fit with more effective degrees of freedom than this share of the observations interpolates
# them, and small residuals then do not show that the data are free of noise.
_INTERPOLATES = 0.7
# The covariance that `Fit.response_to_errors` returns has at most this rank,
_MOST_COLUMNS = 128
# and this many of its columns are computed at once, which bounds the memory.
_COLUMNS_AT_ONCE = 32


def resolution(obs: Observations) -> float:
    """Return the variance below which residuals say nothing about the noise."""
    share = RESOLUTION * (_WITHOUT_ERRORS if obs.main_group.level == "unknown" else 1)
    return share**2 * obs.signal


@dataclass(frozen=True, eq=False)
class Alternative:
    """A fit of another shape, to which no small step would lead."""

    description: str
    fit: Callable[[Observations], "Fit"]  #: Makes that fit of some weighted observations.
    #: Whether it may follow detail that has passed for noise, which must then get its weight back.
    finer: bool = False
    proven: bool = False  #: Whether the data show the shape directly, whatever a fit may say.


@dataclass(frozen=True, eq=False)
class Refits:
    """Fits with nodes moved, as splines in one space that holds them all."""

    space: Space
    coefs: Array  #: (size, J)
    grids: list[list[Array]]  #: Each refit's own nodes along each axis.

    @classmethod
    def of_one(cls, space: Space, coef: Array) -> "Refits":
        """Return a single spline on its own nodes."""
        return cls(space, coef[:, None], [space.grids])


@dataclass(frozen=True)
class Truncation:
    """The detail that lies just beyond what a fit can hold."""

    length: float  #: A bound on its RMS height over its RMS gradient, in the unit box.
    share: float  #: The part of the residuals' variance that the solver expects it to make.


class Fit(ABC):
    """A surface fitted to weighted observations, with its smoothing and dispersions tuned.

    A fit never changes. The methods that improve it return a new one.
    """

    solver: str  #: The name of the solver, as `solver_` reports it.
    #: The smallest outlier weight that the solver accepts, as a share of the nominal weight.
    least_weight: float = 1e-4
    #: Whether the smoothing varies from place to place, so that it can give way to a single point.
    adapts_locally: bool = False
    #: Whether the criterion is the likelihood of every observation, so that it can judge each.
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
        """-2 log of the prior odds of the surface, beyond what the criterion holds."""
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
        """What the observations would be without noise, (channels, n)."""
        return self.obs.probes.evaluate(self.space, self.coef)

    @abstractmethod
    def fitted_variances(self, rows: Index) -> Array:
        """Return the (channels, rows) variances of `fitted`: the leverages over the weights."""

    def approximation_variances(self, rows: Index) -> Array | float:
        """Return the (channels, rows) variances of any error that `fitted` has beyond noise."""
        return 0.0

    def reduced_chi2(self) -> float:
        """Return the variance of the noise that the residuals show, over that of the main group."""
        group = self.obs.main_group
        dof = max(group.count * (1 - self.edf / self.obs.count), 1.0)
        return group.chi2_between(self.fitted, self.obs.targets) / dof

    @cached_property
    def periodogram(self) -> Periodogram | None:
        """The power of the residual slopes at each wavelength, if the layout can show it."""
        return residual_periodogram(self.obs, self.fitted, self.scales, self.edf)

    @property
    def noiseless(self) -> bool:
        """Whether many more observations than the fit can follow are met to within `RESOLUTION`."""
        variances = 1 / (self.scales * self.obs.mean_weights)
        tiny = np.all(variances < RESOLUTION**2 * self.obs.signal)
        return bool(tiny) and self.edf < _INTERPOLATES * self.obs.count

    # Better fits

    @property
    def resolved(self) -> bool:
        """False if the solver ran out of room while the data still called for more detail."""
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
        """Fit the same points with other weights, starting from this fit."""

    def retuned(self, obs: Observations) -> "Fit":
        """Do the same, but forget any smoothing that has given way to particular points."""
        return self.reweighted(obs)

    def refined(self) -> "Fit | None":
        """Take one step towards the resolution that the data call for. None if it is reached."""
        return None

    def alternatives(self, unscreened: Observations) -> Iterator[Alternative]:
        """Yield fits of another shape that are worth a try.

        `unscreened` is `obs` with any outliers at their full weight.
        """
        yield from ()

    def finished(self) -> "Fit":
        """Return the fit as it is to be reported, with any work that the search can do without."""
        return self

    # Its errors

    @abstractmethod
    def uncertainty(self, beyond_replicas: bool = False) -> list[Uncertainty]:
        """Return the uncertainty of the surface, or only what replicas of the slopes leave out."""

    def truncation(self) -> Truncation:
        """Describe the detail that the fit leaves out. Its longest wave spans two cells."""
        widths = [np.diff(nodes) @ np.diff(nodes) for nodes in self.space.grids]
        return Truncation(float(np.mean(widths)) / np.pi, share=float(not self.resolved))

    def noise_factor(self) -> float:
        """Return the posterior mean of the noise's size over its most likely size."""
        return 1.0

    def findings(self) -> list[Finding]:
        """Return what the solver itself has to say of the fit."""
        return []

    def respond(self, changes: Array) -> Array:
        """Return the (size, J) changes of `coef` for (k, n, J) changes of the first k channels.

        A solver that cannot do this refuses replicas in the table of solvers.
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
        """Fit again with nodes moved a little. Each group of refits is a term of the paper's 𝒟.

        A solver that has no nodes to move refuses a sweep in the table of solvers.
        """
        raise NotImplementedError

    def node_counts_to_sweep(self) -> list[tuple[int, ...]] | None:
        """Return the node counts for a sweep, or None if it should vary this fit's own nodes."""
        return None
