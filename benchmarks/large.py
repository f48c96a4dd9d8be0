"""Large jobs, each in a process of its own so that its peak memory can be read."""

import json
import resource
import sys
import time

import numpy as np

from sklearn_gradspline import GradientSplineRegressor, NodeSearchCV


def hills(X):
    """Return a smooth surface on the unit box, and its gradient."""
    k = np.array([5.0, 3.0, 2.0, 4.0])[: X.shape[1]]
    bump = np.exp(-np.sum((X - 0.4) ** 2, axis=1) / 0.08)
    return np.sin(X @ k) + bump, np.cos(X @ k)[:, None] * k - bump[:, None] * (X - 0.4) / 0.04


def scattered(n, D=2, noise=0.1, seed=0):
    """Return points, noisy gradients and variances. It works in pieces, to spare memory."""
    rng = np.random.default_rng(seed)
    X, grads, variances = np.empty((3, n, D))
    for rows in (slice(i, i + 10**4) for i in range(0, n, 10**4)):
        X[rows] = rng.uniform(size=X[rows].shape)
        std = noise * rng.uniform(0.5, 1.5, X[rows].shape)
        grads[rows], variances[rows] = rng.normal(hills(X[rows])[1], std), std**2
    return X, grads, variances


def slope_map():
    """Return slopes on a 1000 × 1000 grid, NaN outside a ring, with fine ripples and no errors."""
    X = np.indices((1000, 1000)).reshape(2, -1).T / 999
    truth, grads = hills(X)
    k = np.array([90.0, 60.0])
    truth, grads = truth + 1e-3 * np.sin(X @ k), grads + 1e-3 * np.cos(X @ k)[:, None] * k
    grads += np.random.default_rng(0).normal(0, 0.1, X.shape)
    radius = np.linalg.norm(X - 0.5, axis=1)
    grads[(radius > 0.5) | (radius < 0.12)] = np.nan
    return X, grads, None, truth


def smooth(n, D):
    X, grads, variances = scattered(n, D)
    return X, grads, variances, hills(X)[0]


JOBS = {
    "Masked 1000 × 1000 slope map": (GradientSplineRegressor(), slope_map),
    "10⁵ points in 3-D": (GradientSplineRegressor(), lambda: smooth(10**5, 3)),
    "2·10⁴ points in 4-D": (GradientSplineRegressor(), lambda: smooth(2 * 10**4, 4)),
    "NodeSearchCV(), 10⁵ points in 2-D": (NodeSearchCV(), lambda: smooth(10**5, 2)),
    "256 × 256 nodes, 10⁶ points": (GradientSplineRegressor(256), lambda: smooth(10**6, 2)),
}


def peak_bytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )


def run(name):
    """Fit, then predict with errors at every point."""
    model, make = JOBS[name]
    X, grads, variances, truth = make()
    start = time.perf_counter()
    surface, std = model.fit(X, grads, variances).predict(X, return_std=True)
    seconds, inside = time.perf_counter() - start, ~np.isnan(grads[:, 0])
    nodes = [len(x) for x in getattr(model, "best_estimator_", model).nodes_]
    error, claimed = np.std((surface - truth)[inside]), np.median(std[inside])
    return {
        "seconds": seconds,
        "peak": peak_bytes(),
        "nodes": nodes,
        "error": error,
        "std": claimed,
    }


def scaling(n):
    """Time the plain fit, and count the input and all that the fit adds as its memory."""
    model = GradientSplineRegressor(32, smoothing=0).fit(*scattered(10**4))
    idle = peak_bytes()
    data, times = scattered(n), []
    for _ in range(3):
        start = time.perf_counter()
        model.fit(*data)
        times.append(time.perf_counter() - start)
    return {"seconds": min(times), "memory": (peak_bytes() - idle) / sum(a.nbytes for a in data)}


if __name__ == "__main__":
    task = sys.argv[1]
    print(json.dumps(scaling(int(task)) if task.isdigit() else run(task)))
