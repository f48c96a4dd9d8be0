"""Surfaces whose minima, saddles and free energies are known, for the analysis tests."""

from collections import defaultdict
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from scipy.optimize import root
from scipy.special import logsumexp

from sklearn_gradspline import GradientSplineRegressor, analysis


def muller_brown(X):
    """K. Müller and L. D. Brown, Theor. Chim. Acta 53 (1979) 75."""
    dx, dy = X[..., :1] - [1, 0, -0.5, -1], X[..., 1:] - [0, 0.5, 1.5, 1]
    forms = [-1, -1, -6.5, 0.7] * dx**2 + [0, 0, 11, 0.6] * dx * dy + [-10, -10, -6.5, 0.7] * dy**2
    return np.exp(forms) @ [-200, -100, -170, 15]


def gradient(function, X):
    return np.stack([function(X + 1e-30j * e).imag for e in np.eye(X.shape[-1])], -1) * 1e30


@dataclass(frozen=True)
class Landscape:
    """`guesses` are near two minima, lowest first, and the pass between them."""

    function: Any
    bounds: list
    guesses: list
    n: int
    noise: float
    kT: float
    split: tuple  # an axis, and where on it two basins meet
    params: dict = field(default_factory=dict)

    @cached_property
    def points(self):
        return np.array([root(lambda x: gradient(self.function, x), g).x for g in self.guesses])

    def sample(self, seed):
        rng = np.random.default_rng(seed)
        X = rng.uniform(*np.transpose(self.bounds), (self.n, len(self.bounds)))
        return X, rng.normal(gradient(self.function, X), self.noise), self.noise**2

    def fit(self, seed):
        return GradientSplineRegressor(bounds=self.bounds, **self.params).fit(*self.sample(seed))

    @cached_property
    def halves(self):
        boxes = np.array([self.bounds] * 2, dtype=float)
        boxes[0, self.split[0], 1] = boxes[1, self.split[0], 0] = self.split[1]
        return boxes

    def free_energy(self, box, at=None):
        """By the midpoint rule over a box, or with axis 0 fixed `at` each of some values."""
        count = {1: 4000, 2: 400, 3: 80}[len(box)]
        lines = [a + (b - a) * (np.arange(count) + 0.5) / count for a, b in box]
        lines[0] = lines[0] if at is None else at
        S = self.function(np.stack(np.meshgrid(*lines, indexing="ij"), -1))
        if at is not None:
            return -self.kT * logsumexp(-S.reshape(len(at), -1) / self.kT, axis=1)
        return -self.kT * (logsumexp(-S / self.kT) + np.log(np.prod(np.diff(box))))

    @cached_property
    def basin_truth(self):
        return self.free_energy(self.halves[1]) - self.free_energy(self.halves[0])

    def pulls(self, seed):
        """Return each kind of answer's errors over its error bars, for one noisy data set."""
        model, pulls = self.fit(seed), defaultdict(list)
        heights = self.function(self.points) - self.function(self.points)[0]
        found = analysis.stationary_points(model)
        span = np.ptp(self.bounds, axis=1)
        for point, height, index in zip(self.points, heights, (0, 0, 1), strict=True):
            gaps = found.X - point
            gaps -= span * np.round(gaps / span) * (self.params.get("boundary") == "periodic")
            row = np.argmin(np.linalg.norm(gaps / span, axis=1) + (found.index != index))
            pulls["positions"] += list(gaps[row] / found.X_std[row])
            if height:
                pulls["depths"].append((found.value[row] - height) / found.std[row])
        path = analysis.minimum_path(model, *self.points[:2])
        pulls["barriers"].append((path.barrier - heights[2]) / path.barrier_std)

        at = np.linspace(*self.bounds[0], 17)[1:-1]
        profile = analysis.marginal(model, 0, at, kT=self.kT)
        truth, free = self.free_energy(self.bounds, at), profile.std > 0
        pulls["marginals"] += list((profile.value - truth + truth[~free])[free] / profile.std[free])
        basins = analysis.basin_difference(model, *self.halves, kT=self.kT)
        pulls["basin differences"].append((basins.value - self.basin_truth) / basins.std)
        return pulls


def _torus(X):
    x, y = X[..., 0], X[..., 1]
    return -2 * np.cos(2 * x + 1) + 0.8 * np.sin(x) - 2 * np.cos(y - 0.8 * np.sin(x) - 3)


def _wells(X):
    x = X[..., 0]
    return (
        2 * (x**2 - 1) ** 2
        + 0.5 * x
        + np.sum((X[..., 1:] - 0.3 * np.sin(2 * x)[..., None]) ** 2 * 3, -1)
    )


LANDSCAPES = {
    "Müller–Brown": Landscape(
        muller_brown,
        [(-1.5, 1.0), (-0.3, 1.9)],
        [(-0.558, 1.442), (0.623, 0.028), (-0.822, 0.624)],
        900,
        20.0,
        15.0,
        (1, 0.7),
    ),
    "torus": Landscape(
        _torus,
        [(-np.pi, np.pi)] * 2,
        [(-0.6, 2.55), (2.7, -2.95), (-2.1, 2.3)],
        400,
        0.5,
        1.0,
        (0, 1.0),
        {"boundary": "periodic"},
    ),
    "double well": Landscape(
        _wells, [(-1.6, 1.6)], [(-1.0,), (1.0,), (0.0,)], 60, 0.7, 0.6, (0, 0.0)
    ),
    "wells in 3-D": Landscape(
        _wells,
        [(-1.5, 1.5), (-1, 1), (-1, 1)],
        [(-1, -0.3, -0.3), (1, 0.3, 0.3), (0, 0, 0)],
        500,
        1.0,
        0.6,
        (0, 0.0),
    ),
}
