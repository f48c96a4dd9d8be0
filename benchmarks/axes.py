"""Print the tables of many axes: ``python -m benchmarks.axes``."""

import resource
import warnings

import numpy as np
from scipy import linalg, optimize

from sklearn_gradspline import GradientSplineRegressor, analysis
from tests import surrogates

from .speed import timed
from .table import head, row

RINGS = {"boundary": "periodic"}
#: The function, its axes, the points, the noise, and any parameters.
CASES = {
    "Piston": (surrogates.piston, 7, 100, 0.01, {}),
    "Borehole": (surrogates.borehole, 8, 80, 0.001, {}),
    "Wing weight": (surrogates.wing_weight, 10, 100, 0.05, {}),
    "Four axes matter": (surrogates.few_matter, 20, 60, 0.05, {}),
    "Chain of springs": (surrogates.springs, 16, 100, 0.01, {}),
    "Two oblique directions": (surrogates.oblique, 30, 50, 0.05, {}),
    "Gaussian wells": (surrogates.wells, 8, 100, 0.02, {}),
    "The same": (surrogates.wells, 20, 80, 0.02, {}),
    "Angles": (surrogates.angles, 8, 100_000, 1.0, RINGS),
}
SEEDS = 4


class GaussianProcess:
    """The peer: a squared-exponential kernel with a length for each axis, by maximum likelihood."""

    def fit(self, X, grads, variances):
        self.X, self.unit = X, np.sqrt(np.mean(grads**2))
        self.y, self.noise = grads.ravel() / self.unit, variances.ravel() / self.unit**2 + 1e-9
        self.steps, D = X[:, None] - X, X.shape[1]
        start, limits = np.r_[0.0, np.full(D, np.log(4 / D))], [(-14, 14)] * (D + 1)
        self.theta = optimize.minimize(
            self.cost, start, jac=True, bounds=limits, options={"maxiter": 40}
        ).x
        self.cost(self.theta)
        return self

    def cost(self, theta):
        (n, D), rates = self.X.shape, np.exp(theta[1:])
        kernel, pulled = np.exp(theta[0] - self.steps**2 @ rates / 2), self.steps * rates
        blocks = np.einsum("ij,ab->iajb", kernel, np.diag(rates))
        blocks -= np.einsum("ija,ijb->iajb", kernel[..., None] * pulled, pulled)
        try:
            factor = linalg.cho_factor(blocks.reshape(n * D, -1) + np.diag(self.noise))
        except linalg.LinAlgError:
            return 1e12, 0 * theta
        self.alpha = linalg.cho_solve(factor, self.y)
        outer = linalg.cho_solve(factor, np.eye(n * D)) - np.outer(self.alpha, self.alpha)
        outer = outer.reshape(n, D, n, D)
        shares = np.einsum("iajb,iajb->ij", outer, blocks)
        direct = np.einsum("iaja->ija", outer) * rates - 2 * pulled * np.einsum(
            "iajb,ijb->ija", outer, pulled
        )
        by_rates = (
            np.tensordot(kernel, direct, 2) - np.tensordot(shares, self.steps * pulled, 2) / 2
        )
        return self.y @ self.alpha + 2 * np.log(factor[0].diagonal()).sum(), np.r_[
            shares.sum(), by_rates
        ]

    def predict(self, P):
        steps, rates = P[:, None] - self.X, np.exp(self.theta[1:])
        kernel = np.exp(self.theta[0] - steps**2 @ rates / 2)
        return self.unit * np.einsum(
            "ij,ija,ja->i", kernel, steps * rates, self.alpha.reshape(self.X.shape)
        )


def trial(function, D, n, noise, params, seed):
    data = surrogates.draw(function, D, n, noise, seed)
    seconds, model = timed(
        lambda: GradientSplineRegressor(bounds=[(0, 1)] * D, **params).fit(*data), 1
    )
    theirs, error = np.nan, np.nan
    if not params:
        theirs, peer = timed(lambda: GaussianProcess().fit(*data), 1)
        P = np.random.default_rng(99).random((1000, D))
        error = np.std(peer.predict(P) - function(P)) / function(P).std()
    return *surrogates.judge(model, function), seconds, error, theirs


def functions():
    head("Surface", "Axes", "Points", "Error", "The peer's", "Seconds", "The peer's", "Coverage")
    for name, case in CASES.items():
        error, coverage, seconds, *peer = np.mean(
            [trial(*case, seed) for seed in range(SEEDS)], axis=0
        )
        their_error, their_seconds = ("" if np.isnan(x) else f"{x:.2g}" for x in peer)
        row(
            name,
            str(case[1]),
            f"{case[2]:,}",
            f"{error:.2g}",
            their_error,
            f"{seconds:.2g}",
            their_seconds,
            f"{coverage:.0%}",
        )


def million():
    data = surrogates.draw(surrogates.angles, 8, 10**6, 1.0)
    seconds, model = timed(
        lambda: GradientSplineRegressor(bounds=[(0, 1)] * 8, **RINGS).fit(*data), 1
    )
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    row(
        "Angles, 10⁶ points in 8 axes",
        f"{seconds:.0f} s, peak {peak:.1f} GiB, error "
        f"{surrogates.judge(model, surrogates.angles)[0]:.2g}",
    )
    points = analysis.stationary_points(model)
    halves = [[ends, *[(0, 1)] * 7] for ends in ((0, 0.5), (0.5, 1))]
    for name, work in {
        "`stationary_points` there": lambda: analysis.stationary_points(model),
        "`minimum_path`": lambda: analysis.minimum_path(model, *points.X[:2]),
        "`marginal` on one axis": lambda: analysis.marginal(model, 0, kT=1),
        "`marginal` on two": lambda: analysis.marginal(model, [0, 1], kT=1),
        "`basin_difference`": lambda: analysis.basin_difference(model, *halves, kT=1),
        "`suggest_points`": lambda: analysis.suggest_points(model, 10),
    }.items():
        row(name, f"{timed(work, 1)[0]:.1f} s")


def aerofoil():
    from smt.examples.airfoil_parameters.learning_airfoil_parameters import load_cd_training_data

    X, drag, grads = load_cd_training_data()
    fit, test = np.split(np.random.default_rng(0).permutation(len(X)), [30_000])
    model = GradientSplineRegressor(bounds=np.c_[X.min(axis=0), X.max(axis=0)])
    seconds, _ = timed(lambda: model.fit(X[fit], grads[fit], values=drag[fit]), 1)
    value, std = model.predict(X[test], return_std=True)
    error, covered = (
        np.std(value - drag[test]) / drag[test].std(),
        np.abs(value - drag[test]) < 1.96 * std,
    )
    row(
        "Aerofoil drag, 30,000 points in 16 axes",
        f"{seconds:.0f} s, error {error:.2g}, coverage {covered.mean():.0%}",
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    head("Work", "Measured")
    million()
    aerofoil()
    functions()
