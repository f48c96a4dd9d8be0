"""Data that break the usual assumptions, with their truth, for tests and for the benchmarks."""

import time
import warnings
from functools import partial

import numpy as np
from scipy import fft, ndimage, sparse
from scipy.sparse.linalg import spsolve
from sklearn.utils import Bunch

from sklearn_gradspline import GradientSplineRegressor

from .landscapes import gradient


def mock(X):
    """Return the paper's third mock, on the unit square."""
    x, y = 3 * (1 + X[..., 0]), X[..., 1]
    return (3 * x + 2) * (4 + np.tanh(3 * x - 15)) * np.polyval([2.6, 2.9, 5], y)


def well(X):
    x = X[..., 0]
    return 40 * ((x - 0.2) * (x - 0.75)) ** 2 + 0.3 * x


def observed(function, X, noise, cov):
    return Bunch(X=X, grads=gradient(function, X) + noise, cov=cov, truth=function(X), bad=[])


def even(n, D=1):
    return np.indices((n,) * D).reshape(D, -1).T / (n - 1)


def scattered(rng, function=mock, n=400, D=2, outliers=0, blocks=None, stated=1.0):
    """Noise of 2% of each slope. `stated` multiplies the errors that are given, or is None."""
    X = rng.random((n, D))
    exact = gradient(function, X)
    std = 0.02 * (np.abs(exact) + 0.1 * exact.std(axis=0))
    case = observed(function, X, rng.normal(0, std), stated and (stated * std) ** 2)
    case.bad = rng.permutation(n)[:outliers]
    pulls = rng.normal(0, 50, (outliers, D))
    case.grads[case.bad] += pulls * std[case.bad]
    case.glaring = case.bad[np.abs(pulls).max(axis=1, initial=0) > 8]
    if blocks:
        case.cov *= rng.normal(size=(n, D, blocks)).var(axis=2, ddof=1)
    return case


def few(rng, n):
    return observed(well, even(n), rng.normal(0, 0.3, (n, 1)), None)


def blurred_noise(rng, shape, length):
    spectrum = ndimage.fourier_gaussian(fft.fft2(rng.normal(size=np.multiply(shape, 2))), length)
    field = fft.ifft2(spectrum).real
    return field[: shape[0], : shape[1]] / field.std()


def shared(rng, length, side=40):
    X = even(side, 2)
    std = 0.05 * gradient(mock, X).std(axis=0)
    noise = np.column_stack([blurred_noise(rng, (side, side), length).ravel() for _ in range(2)])
    return observed(mock, X, std * noise, np.tile(std**2, (len(X), 1)))


def autoregressive(rng, shape, tau):
    """Return unit noise along the first axis that forgets in `tau` steps."""
    noise, keep = rng.normal(size=shape), np.exp(-1 / tau)
    for i in range(1, len(noise)):
        noise[i] = keep * noise[i - 1] + np.sqrt(1 - keep**2) * noise[i]
    return noise


def dragged(rng, stated=True, n=2000, tau=20):
    return observed(well, even(n), 2 * autoregressive(rng, (n, 1), tau), 4.0 if stated else None)


def ramp(x):
    return x * (x.real > 0)


def kinked(rng, n=30):
    at = rng.uniform(0.3, 0.7)
    case = observed(
        lambda X: X[..., 0] ** 2 + ramp(X[..., 0] - at),
        even(n),
        rng.normal(0, 0.02, (n, 1)),
        0.02**2,
    )
    return Bunch(**case, at=at)


def creased(rng, bend=0.3, n=900):
    at = rng.uniform(0.35, 0.5)

    def function(X):
        x, y = X[..., 0], X[..., 1]
        return (1 + y) * np.sin(2 * x) + ramp(x - at - bend * y**2)

    return Bunch(
        **observed(function, rng.random((n, 2)), rng.normal(0, 0.03, (n, 2)), 0.03**2), at=at
    )


def segmented(rng):
    X = even(48, 2) - 0.5
    X = X[np.abs(X[:, 0]) > 0.04]
    case = observed(lambda X: 4 * np.sum(X**2, axis=-1), X, rng.normal(0, 0.5, X.shape), 0.25)
    case.truth += rng.normal() * (X[:, 0] > 0)
    return case


#: Each with the seeds that the benchmark uses.
CASES = {
    "clean": (scattered, 20),
    "one outlier": (partial(scattered, outliers=1), 20),
    "2% outliers": (partial(scattered, outliers=8), 20),
    "10% outliers": (partial(scattered, outliers=40), 20),
    "variances from 3 blocks": (partial(scattered, blocks=3), 20),
    "variances from 5 blocks": (partial(scattered, blocks=5), 20),
    "errors 1.35 times too small": (partial(scattered, stated=1 / 1.35), 20),
    "no errors": (partial(scattered, stated=None), 20),
    "5 points, no errors": (partial(few, n=5), 100),
    "8 points, no errors": (partial(few, n=8), 100),
    "15 points, no errors": (partial(few, n=15), 100),
    "noise shared over 0.8 bins": (partial(shared, length=0.8), 12),
    "noise shared over 1.5 bins": (partial(shared, length=1.5), 12),
    "time series": (dragged, 30),
    "time series, no errors": (partial(dragged, stated=False), 30),
    "first-order transition": (kinked, 100),
    "curved transition line": (creased, 6),
    "two segments": (segmented, 10),
}


def attempt(case, seed=0, **params):
    """Fit. Return the model, its RMS error, its 95% coverage of differences, and its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        began = time.perf_counter()
        model = GradientSplineRegressor(**params).fit(case.X, case.grads, case.cov)
        seconds = time.perf_counter() - began
    pairs = np.random.default_rng(seed).integers(len(case.X), size=(300, 2))
    a, b = pairs[pairs[:, 0] != pairs[:, 1]].T
    change, std = model.predict_difference(case.X[a], case.X[b], return_std=True)
    return Bunch(
        model=model,
        rms=np.std(model.predict(case.X) - case.truth),
        coverage=np.mean(np.abs(change - case.truth[b] + case.truth[a]) <= 1.96 * std),
        warnings=[record.message for record in caught],
        seconds=seconds,
    )


# Images: heights, and their slopes with the components first.


def wavefront(rng, side):
    """Return a Kolmogorov screen with detail down to the pixel, and an RMS slope of 1."""
    k = np.array(np.meshgrid(*[2 * np.pi * fft.fftfreq(2 * side)] * 2, indexing="ij"))
    size = np.hypot(*k)
    waves = fft.fft2(rng.normal(size=size.shape)) * (size < np.pi)
    waves *= np.hypot(size, 2 * np.pi / side) ** (-11 / 6)
    height, *slopes = (fft.ifft2(f * waves).real[:side, :side] for f in (1, *(1j * k)))
    return height / np.std(slopes), np.array(slopes) / np.std(slopes)


def hill(side):
    def function(X):
        bump = np.exp(-30 * np.sum((X / side - [0.6, 0.4]) ** 2, axis=-1))
        return side / 3 * (bump + np.cos(2 * X[..., 0] / side) * np.sin(3 * X[..., 1] / side))

    X = np.moveaxis(np.indices((side, side)), 0, -1) * 1.0
    return function(X), np.moveaxis(gradient(function, X), -1, 0)


def radius(side):
    return np.hypot(*(np.indices((side, side)) - (side - 1) / 2)) / (side / 2)


def pupil(side):
    return np.abs(radius(side) - 0.65) < 0.35


def dome(side):
    """Return a hemisphere, its slopes, and its mask."""
    square = (side / 2 - 1) ** 2 - (radius(side) * side / 2) ** 2
    height = np.sqrt(np.where(square > 0, square, 1.0))
    return height, ((side - 1) / 2 - np.indices((side, side))) / height, square > 0


def cliff(side):
    """Return a ramp that rises out of rolling ground and has sheer sides, and its slopes."""
    y, x = np.indices((side, side))
    on = (np.abs(x - side / 2) < side / 5) & (y > side / 4)
    return on * 0.3 * (y - side / 4 - 0.5) + 3 * np.sin(x / 20), np.array(
        [0.3 * on, 0.15 * np.cos(x / 20)]
    )


def southwell(slopes, mask, variances=1.0):
    """Solve the trapezoid rule between neighbours by sparse least squares (Southwell, 1980)."""
    number = np.where(mask, np.cumsum(mask).reshape(mask.shape) - 1, -1)
    rows, targets = [], []
    for d, slope in enumerate(slopes):
        n, g, v = (
            np.moveaxis(np.broadcast_to(a, mask.shape), d, 0) for a in (number, slope, variances)
        )
        linked = (n[1:] >= 0) & (n[:-1] >= 0)
        root, pair = (v[1:] + v[:-1])[linked] ** -0.5, np.c_[n[:-1][linked], n[1:][linked]]
        entries = np.outer(root, [-1, 1]).ravel(), pair.ravel(), np.arange(0, pair.size + 1, 2)
        rows.append(sparse.csr_array(entries, shape=(len(pair), mask.sum())))
        targets.append(root * (g[1:] + g[:-1])[linked] / 2)
    design = sparse.csc_array(sparse.vstack(rows))[:, 1:]
    normal, rhs = sparse.csc_matrix(design.T @ design), design.T @ np.concatenate(targets)
    return np.r_[0.0, spsolve(normal, rhs, permc_spec="MMD_AT_PLUS_A")]


def cosine_transform(slopes):
    """Solve the same on a whole box."""
    source, eigenvalues = 0.0, 0.0
    for d, g in enumerate(slopes):
        g = np.moveaxis(g, d, 0)
        source = source + np.moveaxis(np.diff(g[1:] + g[:-1], axis=0, prepend=0, append=0), 0, d)
        eigenvalues = np.add.outer(
            eigenvalues, -8 * np.sin(np.pi * np.arange(len(g)) / len(g) / 2) ** 2
        )
    eigenvalues.flat[0] = 1.0
    return fft.idctn(fft.dctn(source) / eigenvalues)
