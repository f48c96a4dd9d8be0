"""Covariances from J replicas: jackknife or bootstrap resamples, or independent runs.

A covariance from few replicas is noisy, so it is shrunk by empirical Bayes. A sample variance s²
with ν = J - 1 degrees of freedom (`dof`) becomes

    (ν₀ s₀² + ν s²) / (ν₀ + ν),

where the prior's scale s₀² follows the variances of nearby points, and its degrees of freedom ν₀
come from how much the variances scatter about that trend.
"""

import numpy as np
from scipy.special import polygamma

from .._typing import Array, Mask
from .arrays import check_option
from .lattice import Lattice, find_lattice
from .neighbours import pooling_weights

RESAMPLINGS = ("jackknife", "bootstrap", "runs")
# About how many neighbours the local trend of the variances averages over. Twice as many are used,
# with weights that fall to zero. Chosen by judgement.
_NEIGHBOURS = 8
# On a grid of more points than this, a block of pixels replaces the search for neighbours, which
# saves time.
_MANY_POINTS = 10_000
# The side of that block, in pixels. Chosen by judgement.
_BLOCK_SIDE = 5
# If an upper confidence bound on the variance of the true log variances is below this, all points
# get one weight. That costs the fit about this share of its efficiency, and lets a grid be solved
# without iteration.
_HOMOSCEDASTIC = 0.01
# A floor on the variance of the true log variances about their trend. It keeps ν₀ finite, at about
# 2000 or less.
_LEAST_EXCESS = 1e-3
# The fewest degrees of freedom ν₀ + ν of a shrunk variance. A heuristic: the inverse of a χ²
# variable, such as a weight, has a finite variance only above 4.
_FEWEST_TOTAL_DOF = 5
# The most iterations for the scale of the prior. It is a safeguard, chosen by judgement.
_MOST_ITERATIONS = 50
# That iteration stops when the scale changes by less than this share.
_TOLERANCE = 1e-9
# The smallest eigenvalue that a shrunk correlation matrix may have, so that it can be inverted
# safely. Chosen by judgement.
_LEAST_EIGENVALUE = 1e-4


def variance_factor(resampling: str, J: int) -> float:
    """Return the factor that turns J replicas' sum of squares into the variance of the mean."""
    check_option(resampling, "resampling", RESAMPLINGS)
    factors = {"jackknife": (J - 1) / J, "bootstrap": 1 / (J - 1), "runs": 1 / (J * (J - 1))}
    return factors[resampling]


def deviations(replicas: Array, resampling: str) -> Array:
    """Centre and scale (..., J) replicas, so that their outer product is the covariance."""
    # The mean of equal numbers can round, so the first replica is taken off before it.
    centred = replicas - replicas[..., :1]
    centred -= centred.mean(axis=-1, keepdims=True)
    centred *= np.sqrt(variance_factor(resampling, replicas.shape[-1]))
    return centred


def scale_deviations(replicas: Array, factor: float) -> Array:
    """Return (..., J) replicas whose deviations from their mean are multiplied by `factor`."""
    if factor == 1:
        return replicas
    mean = replicas.mean(axis=-1, keepdims=True)
    return mean + factor * (replicas - mean)


def as_replicas(cov: Array, shape: tuple[int, ...]) -> Array:
    """Return (*shape, J) deviations of mean zero, whose outer product is exactly the covariance.

    They are the columns of a square root of the covariance, each with both signs.
    """
    std = np.sqrt(np.where(np.diag(cov) > 0, np.diag(cov), 1.0))
    eigenvalues, vectors = np.linalg.eigh(cov / np.outer(std, std))
    kept = eigenvalues >= np.finfo(float).eps * len(cov) * eigenvalues[-1]
    root = std[:, None] * vectors[:, kept] * np.sqrt(eigenvalues[kept] / 2)
    return np.hstack([root, -root]).reshape(*shape, -1)


def shrunk_covariance(U: Array, periodic: Mask, replicas: Array, resampling: str) -> Array:
    """Return an (m, m) covariance at each of n points, from the (n, m, J) replicas there.

    `U` holds the (D, n) coordinates, scaled to [0, 1], and `periodic` marks the axes that wrap.
    The sample covariance is singular for J <= m, and too noisy to invert for J near 10. So
    variances are shrunk towards those of nearby points, and correlations towards their mean over
    all points, each as far as its scatter is explained by having only J replicas.
    """
    J = replicas.shape[-1]
    with np.errstate(invalid="ignore"):
        spread = deviations(replicas, resampling)
        products = np.einsum("iaj,ibj->iab", spread, spread)
    cov = np.nan_to_num(products, posinf=0.0, neginf=0.0)
    variances = np.einsum("iaa->ia", cov)
    lattice = find_lattice(U, periodic) if U.shape[1] > _MANY_POINTS else None
    shrunk = [_shrink_variances(U, periodic, lattice, own, J - 1) for own in variances.T]
    std = np.sqrt(np.column_stack(shrunk))
    return _shrink_correlations(cov, J - 1) * std[:, :, None] * std[:, None, :]


def _shrink_variances(
    U: Array, periodic: Mask, lattice: Lattice | None, variances: Array, dof: int
) -> Array:
    """Return (n,) empirical Bayes variances, under a scaled inverse-χ² prior about a local trend.

    Variances of zero are left as they are, and so are all if they are too few to show a trend.
    """
    noisy = variances > 0
    own = variances[noisy]
    if len(own) <= _NEIGHBOURS + 1:
        return variances
    # The log of a χ² variable has the variance ψ'(dof / 2), which is near 2 / dof + 2 / dof².
    sampling_variance = polygamma(1, dof / 2)
    logs = np.log(own)
    squares = (logs - logs.mean()) ** 2
    upper_bound = squares.mean() + 2 * squares.std() / np.sqrt(len(own))
    if upper_bound < sampling_variance + _HOMOSCEDASTIC:
        return np.where(noisy, own.mean(), variances)
    if lattice is None:
        trend = np.exp(_logs_nearby(U[:, noisy], periodic, own))
    else:
        trend = np.exp(_logs_on_grid(lattice, variances))
    # The scatter beyond sampling is that of the prior, so ν₀ solves 2 / ν₀ + 2 / ν₀² = excess.
    excess = max(np.var(np.log(own / trend)) - sampling_variance, _LEAST_EXCESS)
    prior_dof = max((1 + np.sqrt(1 + 2 * excess)) / excess, _FEWEST_TOTAL_DOF - dof)
    # Scale the trend, by fixed-point iteration, until own / shrunk averages 1, as χ² / dof must.
    scale = 1.0
    for _ in range(_MOST_ITERATIONS):
        shrunk = (prior_dof * scale * trend + dof * own) / (prior_dof + dof)
        change = np.mean(own / shrunk)
        scale *= change
        if abs(change - 1) < _TOLERANCE:
            break
    result = variances.copy()
    result[noisy] = shrunk
    return result


def _logs_nearby(U: Array, periodic: Mask, variances: Array) -> Array:
    """Return the (n,) weighted mean log variance of each point's neighbours, without its own."""
    nearest, kernel = pooling_weights(U, periodic, U, 2 * _NEIGHBOURS + 1, power=2)
    kernel[nearest == np.arange(len(variances))[:, None]] = 0.0
    return np.sum(kernel * np.log(variances)[nearest], axis=1) / kernel.sum(axis=1)


def _logs_on_grid(lattice: Lattice, variances: Array) -> Array:
    """Return the mean log variance of the other pixels in the block around each pixel.

    Only pixels with a positive variance count, and only those have an entry in the result. A pixel
    with no such neighbour gets its own log variance.
    """
    noisy = variances > 0
    logs = np.log(np.where(noisy, variances, 1.0))
    total, count = (lattice.local_sums(x, _BLOCK_SIDE) - x for x in (logs, noisy))
    return np.where(count > 0, total / np.maximum(count, 1), logs)[noisy]


def _shrink_correlations(cov: Array, dof: int) -> Array:
    """Return the correlations of (n, m, m) covariances, shrunk towards their mean over points.

    The shrinkage intensity is the share of their scatter that sampling explains: a sample
    correlation ρ has a variance of about (1 - ρ²)² / dof. Every result is positive definite.
    """
    m = cov.shape[1]
    std = np.sqrt(np.einsum("iaa->ia", cov))
    product = std[:, :, None] * std[:, None, :]
    known = (product > 0) & ~np.eye(m, dtype=bool)
    own = np.divide(cov, product, out=np.zeros_like(cov), where=known)
    count = np.maximum(known.sum(axis=0), 1)
    mean = own.sum(axis=0) / count
    scatter = np.sum(known * (own - mean) ** 2)
    sampling = np.sum(known * (1 - mean**2) ** 2) / dof
    # The fewer the replicas for each component, the nearer a sample correlation is to singular.
    least = min(1.0, (m + 1) / (dof + 1))
    intensity = np.clip(sampling / max(scatter, 1e-300), least, 1.0)
    # One extra, uncorrelated replica in the pool keeps the mean correlation from being singular.
    target = mean * (1 - 1 / (count * dof + 1))
    correlation = np.eye(m) + known * (intensity * target + (1 - intensity) * own)
    # Unknown entries can still make a block indefinite, so its eigenvalues are raised if need be.
    # They are computed only where Gershgorin's bound does not show them to be large enough.
    unsure = 2 - np.abs(correlation).sum(axis=2).max(axis=1) < _LEAST_EIGENVALUE
    lowest = np.linalg.eigvalsh(correlation[unsure])[:, :1, None]
    lift = np.maximum(_LEAST_EIGENVALUE - lowest, 0.0)
    correlation[unsure] = (correlation[unsure] + lift * np.eye(m)) / (1 + lift)
    return correlation
