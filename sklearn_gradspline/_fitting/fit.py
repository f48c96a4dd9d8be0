"""The one way into a fit: check the settings, and pick a solver."""

from dataclasses import replace

from .._inputs.domain import Domain
from .._inputs.measurements import Measurements
from .._inputs.replicas import shrunk_covariance
from .result import Fitted
from .scattered import fit_scattered
from .settings import Settings, resolve


def fit_surface(data: Measurements, settings: Settings) -> Fitted:
    """Fit the measurements, and judge the result."""
    setup = resolve(settings, data)
    return fit_scattered(with_covariance(data, setup.domain, settings.resampling), setup)


def with_covariance(data: Measurements, domain: Domain, resampling: str) -> Measurements:
    """Fill in a missing covariance from the replicas, if there are any."""
    if data.cov is not None or data.replicas is None:
        return data
    cov = shrunk_covariance(domain.to_unit(data.X), data.replicas, resampling)
    return replace(data, cov=cov, cov_from_replicas=True)
