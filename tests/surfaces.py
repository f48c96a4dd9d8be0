"""Unlike surfaces with known truth, for the coverage tests and the accuracy benchmark."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from sklearn.utils import Bunch

from sklearn_gradspline import GradientSplineRegressor
from sklearn_gradspline.datasets import make_crossover


@dataclass(frozen=True)
class Truth:
    """A surface on the unit box. The noise is a share of the RMS slope, and varies by point."""

    function: Callable
    D: int
    n: int
    noise: float
    params: dict = field(default_factory=dict)

    def draw(self, seed, gap=False):
        """Sample it. A gap is an empty ball, somewhere inside, of a sixth of the volume or so."""
        rng = np.random.default_rng(seed)
        X = rng.uniform(size=(self.n, self.D))
        if gap:
            radius = {1: 0.08, 2: 0.22}.get(self.D, 0.33)
            X = X[np.linalg.norm(X - rng.uniform(0.25, 0.75, self.D), axis=1) > radius]
        # The complex step differentiates an analytic function to rounding.
        exact = np.array([self.function(*(X + 1e-30j * e).T).imag for e in np.eye(self.D)]).T * 1e30
        std = self.noise * np.sqrt(np.mean(exact**2)) * rng.uniform(0.5, 1.5, X.shape)
        probes = rng.uniform(X.min(axis=0), X.max(axis=0), (400, self.D))  # gaps included
        return Bunch(
            X=X,
            grads=rng.normal(exact, std),
            sample_cov=std**2,
            values=self.function(*X.T),
            probes=probes,
            truth=self.function(*probes.T),
        )


def bell(r2, width):
    return np.exp(-r2 / (2 * width**2))


TAU = 2 * np.pi
SURFACES = {
    "double well": Truth(lambda x: ((3 * x - 1.5) ** 2 - 1) ** 2, 1, 40, 0.1),
    "sharp step": Truth(lambda x: np.tanh(30 * (x - 0.6)) + x, 1, 200, 0.1),
    "chirp": Truth(lambda x: np.sin(25 * x**2), 1, 150, 0.15),
    "two bumps": Truth(
        lambda x, y: (
            bell((x - 0.3) ** 2 + (y - 0.35) ** 2, 0.1)
            - 0.7 * bell((x - 0.7) ** 2 + (y - 0.65) ** 2, 0.2)
        ),
        2,
        400,
        0.15,
    ),
    "slanted ridge": Truth(lambda x, y: np.log(np.cosh(8 * (x - 0.7 * y - 0.2))), 2, 300, 0.05),
    "noisy bowl": Truth(lambda x, y: x**2 + 2 * y**2 - x * y + 0.3 * x**3, 2, 150, 0.5),
    "torus": Truth(
        lambda x, y: np.cos(TAU * x) + 0.5 * np.sin(TAU * (2 * y - x)) + 0.3 * np.cos(3 * TAU * y),
        2,
        300,
        0.2,
        {"boundary": "periodic", "bounds": [(0, 1)] * 2},
    ),
    "twisted wave": Truth(lambda x, y, z: np.sin(3 * x + 2 * y * z) * np.exp(z), 3, 400, 0.1),
    "soft well": Truth(
        lambda x, y, z: -1 / np.sqrt(0.1 + (x - 0.4) ** 2 + (y - 0.5) ** 2 + (z - 0.6) ** 2),
        3,
        500,
        0.15,
    ),
}
MOCKS = {f"mock {mock}": mock for mock in (1, 2, 3)}


def trial(name, seed, gap=False):
    """Fit with defaults. Return the RMS error, and the share of 95% intervals that cover."""
    if name in MOCKS:
        data, params = make_crossover(MOCKS[name], seed), {}
        pick = np.random.default_rng(seed).permutation(len(data.X))[:400]
        data.probes, data.truth = data.X[pick], data["values"][pick]
        if gap:
            keep = np.hypot((data.X[:, 0] - 4.5) / 3, data.X[:, 1] - 0.5) > 0.22
            data.update({key: data[key][keep] for key in ("X", "grads", "sample_cov", "values")})
            params = {"bounds": [(3, 6), (0, 1)]}
    else:
        data, params = SURFACES[name].draw(seed, gap), SURFACES[name].params
    model = GradientSplineRegressor(**params).fit(data.X, data.grads, data.sample_cov)
    change, std = model.predict_difference(data.probes[::2], data.probes[1::2], return_std=True)
    covered = np.abs(change - (data.truth[1::2] - data.truth[::2])) <= 1.96 * std
    return np.std(model.predict(data.X) - data["values"]), covered.mean()
