"""Simulated umbrella windows, for tests and for the benchmarks."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sklearn_gradspline import GradientSplineRegressor, io

from .landscapes import LANDSCAPES


@dataclass(frozen=True)
class Umbrella:
    function: Any
    centers: np.ndarray
    spring: float
    period: Any = None

    def simulate(self, seed, steps=800):
        """Return (n, steps, D) Metropolis samples at kT = 1."""
        rng, x = np.random.default_rng(seed), self.centers.copy()

        def energy(x):
            return self.function(x) + self.spring / 2 * np.sum((x - self.centers) ** 2, axis=1)

        chain = []
        for _ in range(steps + 100):
            trial = rng.normal(x, 2 / np.sqrt(self.spring))
            accepted = rng.exponential(size=len(x)) > energy(trial) - energy(x)
            x = np.where(accepted[:, None], trial, x)
            chain.append(x)
        samples = np.stack(chain[100:], axis=1)
        return samples if self.period is None else samples % self.period

    def pulls(self, seed):
        """Return the errors of differences between the windows' centres, over their error bars."""
        data = io.from_umbrella(
            self.simulate(seed), self.centers, self.spring, kT=1, period=self.period
        )
        model = GradientSplineRegressor(**data.params)
        model.fit(data.X, data.grads, data.sample_cov, **data.fit_params)
        a, b = np.triu_indices(len(data.X), 1)
        change, std = model.predict_difference(data.X[a], data.X[b], return_std=True)
        return (change - self.function(data.X[b]) + self.function(data.X[a])) / std


def _lattice(*lines):
    return np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1).reshape(-1, len(lines))


_WELLS, _TORUS = LANDSCAPES["double well"].function, LANDSCAPES["torus"].function
_RING = np.linspace(-np.pi, np.pi, 8, endpoint=False)
UMBRELLAS = {
    "1-D": Umbrella(_WELLS, _lattice(np.linspace(-1.5, 1.5, 12)), 30.0),
    "1-D, periodic": Umbrella(
        lambda X: 3 * np.cos(3 * X[..., 0]) + np.sin(X[..., 0]),
        _lattice(np.arange(20) * np.pi / 10),
        50.0,
        2 * np.pi,
    ),
    "2-D": Umbrella(_WELLS, _lattice(np.linspace(-1.5, 1.5, 8), np.linspace(-1, 1, 5)), 30.0),
    "2-D, periodic": Umbrella(_TORUS, _lattice(_RING, _RING), 20.0, 2 * np.pi),
}
