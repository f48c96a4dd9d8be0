"""Small problems, and one way to compare."""

import numpy as np


def assert_close(actual, desired, tolerance=1e-8):
    """Compare relative to the largest entry, since many entries are zero by construction."""
    assert np.shape(actual) == np.shape(desired)
    atol = tolerance * np.max(np.abs(desired))
    np.testing.assert_allclose(actual, desired, rtol=0, atol=atol, equal_nan=False)


def wave(X):
    """Return a smooth surface that couples all axes, and its gradient."""
    k = 1 + 0.5 * np.arange(X.shape[1])
    return np.sin(X @ k) + 3 * X.sum(axis=1), np.cos(X @ k)[:, None] * k + 3


def sample(D=2, n=200, seed=0, noise=0.1, correlation=0.0):
    """Return points that span [0, 1]^D, noisy gradients and (n, D, D) covariances."""
    rng = np.random.default_rng(seed)
    X = rng.uniform(size=(n, D))
    X[0], X[1] = 0.0, 1.0
    std = noise * rng.uniform(0.5, 2, (n, D))
    cov = (correlation + (1 - correlation) * np.eye(D)) * std[:, :, None] * std[:, None, :]
    errors = np.linalg.cholesky(cov) @ rng.normal(size=(n, D, 1))
    return X, wave(X)[1] + errors[..., 0], cov


def variances(cov):
    return np.einsum("iaa->ia", cov).copy()


def jackknife(grads, cov, J, seed=0):
    """Return replicas whose mean is `grads`, and whose spread estimates `cov`."""
    noise = np.linalg.cholesky(cov) @ np.random.default_rng(seed).normal(size=(*grads.shape, J))
    return grads[..., None] - (noise - noise.mean(axis=2, keepdims=True)) * np.sqrt(J) / (J - 1)


def points(D=2, m=30, seed=99):
    return np.random.default_rng(seed).uniform(size=(m, D))


def uneven(count, seed):
    steps = np.random.default_rng(seed).uniform(1, 2.5, count - 1)
    return np.r_[0, np.cumsum(steps)[:-1] / steps.sum(), 1]


def rms(difference):
    """Return the RMS of a difference between surfaces, constant removed."""
    return float(np.std(difference))
