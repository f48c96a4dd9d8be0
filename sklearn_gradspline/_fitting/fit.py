"""The one way into a fit: check the settings, and pick a solver."""

from dataclasses import replace

import numpy as np

from .._inputs.domain import Domain
from .._inputs.measurements import Measurements
from .._inputs.replicas import shrunk_covariance
from .._noise.repeats import average_repeats
from .._observations.image import as_image
from .images import fit_image, takes_images
from .result import Fitted
from .scattered import fit_scattered
from .settings import Settings, is_hair_thin, resolve


def fit_surface(data: Measurements, settings: Settings) -> Fitted:
    """Fit the measurements, and judge the result."""
    setup = resolve(settings, data)
    if setup.tests_noise and (repeats := average_repeats(data)):
        fitted = fit_surface(repeats.means, replace(settings, absolute_sigma=True))
        noise = replace(fitted.noise, outliers=fitted.noise.outliers[repeats.point])
        return replace(fitted, noise=noise, notes=[*repeats.notes, *fitted.notes])
    if takes_images(setup) and (found := as_image(data, setup.domain)):
        image, place = found
        return fit_image(image, setup, lambda: data, lambda pixels: pixels.ravel()[place])
    return fit_scattered(prepared(data, setup.domain, settings.resampling), setup)


def prepared(data: Measurements, domain: Domain, resampling: str) -> Measurements:
    """Fill in a missing covariance, and drop the slopes along constant columns.

    Those say nothing of the surface where it was measured.
    """
    flat = is_hair_thin(domain)
    if flat.any() and data.directions is None:
        data = replace(data, grads=np.where(flat, np.nan, data.grads))
    return with_covariance(data, domain, resampling)


def with_covariance(data: Measurements, domain: Domain, resampling: str) -> Measurements:
    """Fill in a missing covariance from the replicas, if there are any."""
    if data.cov is not None or data.replicas is None:
        return data
    cov = shrunk_covariance(domain.to_unit(data.X), data.replicas, resampling)
    return replace(data, cov=cov, cov_from_replicas=True)
