"""Surfaces of many axes on the unit box. All take complex points, which gives exact gradients.

The borehole, piston and wing weight are the usual ones of the surrogate literature.
"""

import numpy as np

from .landscapes import gradient


def within(U, lower, upper):
    return np.moveaxis(np.add(lower, np.subtract(upper, lower) * U), -1, 0)


def borehole(U):
    lower, upper = (
        [0.05, 100, 63070, 990, 63.1, 700, 1120, 9855],
        [0.15, 5e4, 115600, 1110, 116, 820, 1680, 12045],
    )
    well, reach, above, head_above, below, head_below, length, conductivity = within(
        U, lower, upper
    )
    resistance = np.log(reach / well) * (1 + above / below) + 2 * length * above / (
        well**2 * conductivity
    )
    return 2 * np.pi * above * (head_above - head_below) / resistance


def piston(U):
    lower, upper = [30, 0.005, 0.002, 1000, 9e4, 290, 340], [60, 0.02, 0.01, 5000, 11e4, 296, 360]
    mass, area, volume, spring, pressure, ambient, filling = within(U, lower, upper)
    load = pressure * area + 19.62 * mass - spring * volume / area
    work = pressure * volume * ambient / filling
    stroke = (np.sqrt(load**2 + 4 * spring * work) - load) / (2 * spring)
    return 2 * np.pi * np.sqrt(mass / (spring + work / stroke**2))


def wing_weight(U):
    lower = [150, 220, 6, -0.1745, 16, 0.5, 0.08, 2.5, 1700, 0.025]
    upper = [200, 300, 10, 0.1745, 45, 1, 0.18, 6, 2500, 0.08]
    x = within(U, lower, upper)
    bases = [x[0], x[1], x[2], np.cos(x[3]), x[4], x[5], 100 * x[6], x[7] * x[8]]
    powers = [0.758, 0.0035, 0.6, -0.9, 0.006, 0.04, -0.3, 0.49]
    return 0.036 * np.exp(np.tensordot(powers, np.log(bases), 1)) + x[0] * x[9]


def few_matter(U):
    return np.exp(U[..., 0] * U[..., 1]) + np.sin(4 * U[..., 2]) + U[..., 3] / 2


def springs(U):
    """Each axis is coupled to the next alone."""
    return np.sum((2 * U[..., 1:] - 4 * (U[..., :-1] - 0.5) ** 2) ** 2, axis=-1)


def oblique(U):
    """Varies along two directions, neither of which is an axis."""
    k = np.arange(U.shape[-1])
    a, b = ((U - 0.5) @ way / np.linalg.norm(way) for way in (np.cos(k), np.sin(2.3 * k)))
    return np.arctan(3 * a) + np.cos(3 * b + a)


def wells(U):
    """Four Gaussian wells, in each of which all axes act at once."""
    D = U.shape[-1]
    centres = 0.5 + 0.3 * np.cos(np.outer([1.0, 2.3, 4.1, 5.2], 1 + np.arange(D)))
    return -np.exp(-np.sum((U[..., None, :] - centres) ** 2, axis=-1) / (0.03 * D)) @ [1, 2, 1, 1.5]


def angles(U):
    """Has period 1 along every axis."""
    t = 2 * np.pi * U
    return np.sum(np.cos(2 * t) + 0.7 * np.sin(t), axis=-1) + 0.5 * np.cos(np.diff(t)).sum(axis=-1)


def draw(function, D, n, noise, seed=0):
    """Return points, gradients with this share of noise, and their variances."""
    rng = np.random.default_rng(seed)
    X = rng.random((n, D))
    exact = gradient(function, X)
    sizes = np.sqrt(np.mean(exact**2, axis=0))
    std = np.tile(noise * np.maximum(sizes, sizes.max() / 10), (n, 1))
    return X, rng.normal(exact, std), std**2


def judge(model, function):
    """Return the error at fresh points over the surface's spread, and the coverage."""
    P = np.random.default_rng(99).random((1000, model.n_features_in_))
    truth = function(P)
    step, std = model.predict_difference(P[:100], P[100:200], return_std=True)
    covered = np.abs(step - truth[100:200] + truth[:100]) < 1.96 * std
    return np.std(model.predict(P) - truth) / truth.std(), covered.mean()
