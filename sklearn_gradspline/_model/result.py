"""The result of a fit: a surface, and the figures that describe it, in the user's units.

In shapes, n counts points, D axes, and m the slopes that were measured at each point. The
*channels* are those m slopes and then any value. A *sweep* is the set of fits on different nodes
that `NodeSearchCV` averages.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._inputs.arrays import scale_covariance
from .._inputs.measurements import Measurements
from .._inputs.replicas import scale_deviations
from .._noise.outliers import outliers_finding
from .._observations.observations import Observations
from .._runtime.findings import Finding
from .._settings.settings import Setup, explicit_nodes
from .._solvers.protocol import Fit
from .._solvers.uncertainty import Uncertainty
from .._spline.functionals import Derivative
from .._spline.space import Space
from .._surface.support import Support
from .._surface.surface import Surface
from .._typing import Array, Mask
from .average import Average
from .errors import noise_scales, variance_factors
from .search import Candidates

# A measurement that is a mean over a footprint counts as sampling the region within this share of
# the footprint's extent from its point. The value is a heuristic.
_FOOTPRINT_CORE = 0.25


@dataclass(frozen=True, eq=False)
class NoiseFound:
    """What a fit learned of the noise."""

    scale: Array  #: (m,): the factor on the given errors, or the noise if none were given.
    outliers: Mask  #: (n,): whether each point was left out as an outlier.
    correlation: Array  #: (D,): the correlation length along each axis, or 0.


@dataclass(frozen=True, eq=False)
class Pilot:
    """What a sweep reuses from its first fit. It is large, and is not stored with the estimator."""

    fit: Fit  #: The best candidate's fit.
    #: The (channels, n or 1) factors on the given variances, or the variances if none were given.
    variance_factors: Array
    replica_factor: float  #: The factor by which the spread of the replicas was rescaled.
    systematic: Sequence[Uncertainty]  #: The errors that other nodes would not change.

    def with_fitted_errors(self, data: Measurements) -> Measurements:
        """Return the measurements with the errors that the fit used, as absolute ones."""
        m = data.grads.shape[1]
        errors = np.broadcast_to(np.sqrt(self.variance_factors[:m].T), data.grads.shape)
        cov = errors**2 if data.cov is None else scale_covariance(data.cov, errors)
        data = replace(data, cov=cov)
        if data.replicas is not None:
            data = replace(data, replicas=scale_deviations(data.replicas, self.replica_factor))
        if data.has_values:
            given = 1.0 if data.value_var is None else data.value_var
            factors = np.broadcast_to(self.variance_factors[m], len(data.X))
            data = replace(data, value_var=given * factors)
        return data


@dataclass(frozen=True, eq=False)
class Result:
    """A surface, and the figures that describe its fit."""

    surface: Surface
    solver: str
    reference: Array  #: (D,): the reference point.
    nodes: list[Array]
    kinks: list[Array]
    chi2: float
    dof: float
    smoothing: Array  #: (D,): the strength of the roughness penalty along each axis.
    noise: NoiseFound
    diagnosis: list[Finding]  #: The findings, apart from the outliers.
    candidates: list[dict[str, Any]]  #: The rows of `candidates_`.
    pilot: Pilot | None  #: None once it has been dropped to save memory.
    #: (n,): the rows whose slopes were fill values or a sensor's zeros, and so count as missing.
    ignored_rows: Mask | None = None

    @property
    def findings(self) -> list[Finding]:
        """All findings. That on outliers is made here, where the rows have the user's numbers."""
        return [*outliers_finding(self.noise.outliers), *self.diagnosis]


def assemble(
    mean: Average, candidates: Candidates, findings: list[Finding], obs: Observations, setup: Setup
) -> Result:
    """Return the `Result` for the average of the candidates, in the user's units."""
    fit, noise = mean.fit, mean.noise
    outliers = np.zeros(obs.U.shape[1], dtype=bool)
    outliers[noise.outliers.left_out(obs)[1]] = True
    lengths = noise.autocorrelation.lengths(setup.domain)
    factors = variance_factors(fit, noise, obs)
    surface = anchored_surface(
        mean.space, mean.coef, [*mean.statistical, *mean.systematic], mean.replicas, obs, setup
    )
    return Result(
        surface=replace(surface, support=support_of(obs, fit.obs.axis_information(fit.scales))),
        solver=fit.solver,
        reference=setup.reference,
        nodes=_nodes(setup, mean.space),
        kinks=_kinks(setup, fit),
        chi2=mean.chi2,
        dof=mean.dof,
        smoothing=fit.smoothing(),
        noise=NoiseFound(noise_scales(fit, noise, obs), outliers, lengths),
        diagnosis=findings,
        candidates=candidates.rows,
        pilot=Pilot(fit, factors, mean.mismatch.factor if mean.mismatch else 1.0, mean.systematic),
    )


def anchored_surface(
    space: Space,
    coef: Array,
    uncertainty: list[Uncertainty],
    replicas: Array | None,
    obs: Observations,
    setup: Setup,
) -> Surface:
    """Return a surface whose constant is fixed by the measured values, or else by the reference."""
    offset, reference = obs.offset, None
    if not obs.has_values:
        offset, reference = setup.reference_value, setup.reference
        at_reference = Derivative.along(setup.domain.to_unit(reference[None]))
        coef = space.shifted(coef, -at_reference.apply(space, coef))
    resampling, signs = setup.settings.resampling, tuple(setup.plan.signs)
    return Surface(
        setup.domain, space, coef, offset, reference, uncertainty, replicas, resampling, signs
    )


def support_of(obs: Observations, information: Array) -> Support:
    """Return a record of where the data were, and how noisy.

    `information` is the (D,) sum of the inverse variances of the slopes along each axis.
    """
    measured = obs.measured_points()
    count = int(np.count_nonzero(measured))
    kept = Support.thinned(count)
    rows = kept if measured.all() else np.flatnonzero(measured)[kept]
    reach = _FOOTPRINT_CORE * float(obs.probes.footprint().max())
    return Support(obs.U[:, rows], obs.periodic, count / information, reach)


def _nodes(setup: Setup, space: Space) -> list[Array]:
    """Return the nodes in the user's units. Those that were given come back to the last digit."""
    nodes = []
    for d, given in enumerate(explicit_nodes(setup.settings, len(space.axes))):
        as_given = given is not None and len(given) == len(space.grids[d])
        nodes.append(np.array(given) if as_given else setup.domain.from_unit(space.grids[d], d))
    return nodes


def _kinks(setup: Setup, fit: Fit) -> list[Array]:
    """Return the given kinks and the found ones along each axis, in the user's units."""
    kinks = []
    for d, kind in enumerate(setup.plan.kinds):
        found = [kink.position for kink in fit.kinks if kink.axis == d]
        kinks.append(setup.domain.from_unit(np.union1d(kind.kinks, found), d))
    return kinks
