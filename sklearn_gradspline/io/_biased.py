"""Samples under any bias, as linear measurements of the free energy.

Samples of exp(-(S + V) / kT) obey, for every function φ that vanishes at the edges,

    ⟨φ ∇S⟩ = kT ⟨∇φ⟩ - ⟨φ ∇V⟩,

with V as it was when each sample was taken. Here φ runs over a lattice of quadratic B-splines, so
each gives the mean gradient over the samples in a small *patch*, which is the support of that φ.
This is the identity behind score matching. S is the free energy, V the bias, and ⟨·⟩ a mean over
the samples.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial, reduce
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import Bunch

from .._inputs.arrays import as_floats, check_positive, reject_rows
from .._inputs.domain import Domain, periodic_bounds, periodic_params, periods_of
from .._runtime.limits import require_memory
from .._runtime.sampling import evenly_spaced
from .._spline.axis import Axis, gauss_points
from .._spline.kind import AxisKind
from .._spline.matrices import rows_matrix
from .._spline.space import Space
from .._typing import Array, Index, Mask
from ._convergence import DriftTest
from ._patch_means import solve_identity

#: A run may have at most this many coordinates. On more, few samples would share any patch.
MOST_AXES = 3
# A run with fewer samples than this shows nothing of its autocorrelation.
_FEWEST_SAMPLES = 10
# By the number of axes: the samples for each visited cell of the lattice. It is tuned for coverage
# on simulated metadynamics.
_SAMPLES_EACH = {1: 20, 2: 12, 3: 12}
# By the number of axes: the most visited cells. That bounds the cost of their dense covariance.
_MOST_PATCHES = {1: 120, 2: 900, 3: 700}
# Patches overlap the edge of the visited cells, so this many times as many of them may be kept.
_PATCHES_PER_CELL = 1.2
# By the number of axes: the points along each axis of the quadrature rule that stands for the
# samples of a patch. The fit's cost grows with their number.
_POINTS = {1: 5, 2: 5, 3: 4}
# The lattice has at least this many cells along each axis.
_FEWEST_CELLS = 5
# By the number of axes: it stops growing at this many, which bounds its memory.
_MOST_CELLS = {1: 200, 2: 200, 3: 41}
# The visited cells are counted from at most this many samples.
_COUNTED_SAMPLES = 50_000
# A patch is left out if the sum of φ over the samples is below this. It is chosen by judgement.
_VISITED = 2.5
# No surface is fitted to fewer patches than this.
_FEWEST_PATCHES = 3
# This many samples are summed at once, which bounds the memory.
_CHUNK = 2000
# By the number of axes: the numbers held at the peak for each sample. They are measured, with a
# fifth to spare.
_FLOATS_PER_SAMPLE = {1: 60, 2: 240, 3: 900}
# By the number of axes: those held for all the patches, measured in the same way.
_FLOATS_FOR_PATCHES = {1: 1e6, 2: 3e7, 3: 5e7}


def from_biased(
    samples: ArrayLike | Sequence[ArrayLike],
    bias_gradients: ArrayLike | Sequence[ArrayLike],
    *,
    kT: float,
    period: Any = None,
) -> Bunch:
    """Turn a simulation under any bias into measurements of the free energy.

    The bias may change slowly in time, and the run need not have crossed its barriers often.

    Parameters
    ----------
    samples : array-like of shape (T,) or (T, D), or a list of them
        The coordinates in the order of time, for one run, or for each window or walker. D is at
        most 3.
    bias_gradients : array-like of the same shape, or a list of them
        The gradient of the bias that acted on each sample: minus its force.
    kT : float
        The thermal energy. The surface comes out in its units.
    period : float, or a sequence of D, default=None
        The period of each axis, or None for an open one.

    Returns
    -------
    data : Bunch
        X, grads : ndarrays of shape (n, D)
            Patches that the samples visited, and the mean gradient over each.
        sample_cov : ndarray of shape (n·D, n·D)
            Their covariance. It allows for autocorrelation, and for what the two halves of the
            runs disagree by. If that is significant, a `ConvergenceWarning` says so. The variances
            of thinly visited patches are raised, so a good fit may have χ²/dof below 1.
        params, fit_params : dict
            For the regressor and for its `fit`, which needs them to read `grads`.
        shortened : callable
            ``shortened(share)`` returns the same for the first share of each run.
    """
    runs, biases = (
        check_runs(_as_runs(samples), "samples"),
        check_runs(_as_runs(bias_gradients), "bias_gradients"),
    )
    if [run.shape for run in runs] != [bias.shape for bias in biases]:
        raise ValueError(
            "bias_gradients and samples differ in shape. Give one gradient for each sample."
        )
    rings = periodic_bounds(np.vstack(runs), periods_of(period, runs[0].shape[1]))
    return measure(runs, biases, check_positive(kT, "kT"), rings)


def _as_runs(given: Any) -> Sequence[ArrayLike]:
    """Tell a list of runs from a single one, which may be a list of samples."""
    if isinstance(given, list | tuple):
        return given if not given or np.size(given[0]) > MOST_AXES else [given]
    return given if np.ndim(given) == 3 else [given]


def check_runs(given: Any, name: str) -> list[Array]:
    """Return a (T, D) array for each run."""
    runs: list[Array] = []
    for i, entry in enumerate(given):
        x = as_floats(entry, f"{name}[{i}]")
        x = x[:, None] if x.ndim == 1 else x
        if (
            x.ndim != 2
            or not 0 < x.shape[1] <= MOST_AXES
            or (runs and x.shape[1] != runs[0].shape[1])
        ):
            raise ValueError(
                f"{name}[{i}] has shape {x.shape}. Pass a list with one (T,) or (T, D) array for "
                f"each run, all with the same D of at most {MOST_AXES}."
            )
        if len(x) < _FEWEST_SAMPLES:
            raise ValueError(f"{name}[{i}] has {len(x)} samples. Give at least {_FEWEST_SAMPLES}.")
        reject_rows(~np.isfinite(x), f"{name}[{i}]", "is not finite", "Remove that sample")
        runs.append(x)
    if not runs:
        raise ValueError(f"{name} is empty. Pass one time series for each run.")
    return runs


def measure(
    runs: list[Array],
    biases: list[Array],
    kT: float,
    rings: Sequence[tuple[float, float] | None],
    repeats: Sequence[int] = (),
) -> Bunch:
    """Return `from_biased`'s result for checked runs, and the ends of each periodic axis.

    `repeats` number the independent repeat of the whole simulation to which each run belongs.
    """
    for i, run in enumerate(runs):
        if not np.ptp(run, axis=0).all():
            raise ValueError(
                f"samples[{i}] do not vary along every axis. For a constrained run, pass its mean "
                "force to fit."
            )
    lengths, D = [len(run) for run in runs], len(rings)
    floats = sum(lengths) * _FLOATS_PER_SAMPLE[D] + _FLOATS_FOR_PATCHES[D]
    require_memory(floats, f"Measuring {sum(lengths)} samples", "Thin them")
    X = np.vstack(runs)
    bounds = [ring or (x.min(), x.max()) for ring, x in zip(rings, X.T, strict=True)]
    domain = Domain(np.array(bounds), np.array([ring is not None for ring in rings]))
    U = domain.to_unit(domain.wrap(X))
    space, kept = _patches(U, domain.periodic)
    gradients = np.vstack(biases) * domain.span
    grads, noise = solve_identity(space, kept, U, gradients, kT, np.cumsum(lengths)[:-1])
    totals, spans = noise.totals, np.tile(domain.span, len(kept))

    def in_user_units(unit_cov: Array) -> Array:
        unit_cov /= spans
        unit_cov /= spans[:, None]
        return unit_cov

    cov = in_user_units(noise.covariance())

    centres, offsets, shares = _footprints(space, kept, U)
    directions = np.eye(D)[:, None] * (shares * shares.shape[1] / totals[:, None])[:, None, :, None]
    data = Bunch(
        X=domain.wrap(domain.points(centres)),
        grads=grads / domain.span,
        sample_cov=cov,
        params={**periodic_params(rings), "bounds": bounds, "unsampled": "warn"},
        fit_params={"directions": directions, "footprint": offsets * domain.span},
        shortened=partial(_shortened, runs, biases, kT, rings, repeats),
    )
    test = DriftTest(data, cov)
    parts = {"its two halves": noise.later} | _independent_runs(lengths, repeats)
    for name, second in parts.items():
        differences, their_cov = noise.between_parts(second)
        drift = test.drift(differences / spans, in_user_units(their_cov))
        drift.report(name)
        cov += np.outer(drift.error, drift.error)
    return data


def first_share(runs: Sequence[Array], share: float) -> list[Array]:
    """Return the first share of each run."""
    if not 0 < share <= 1:
        raise ValueError(f"share is {share!r}. Give a number above 0, and at most 1.")
    return [run[: max(round(share * len(run)), 2)] for run in runs]


def _shortened(
    runs: list[Array],
    biases: list[Array],
    kT: float,
    rings: Sequence[tuple[float, float] | None],
    repeats: Sequence[int],
    share: float,
) -> Bunch:
    """Measure the first share of each run."""
    return measure(first_share(runs, share), first_share(biases, share), kT, rings, repeats)


def _independent_runs(lengths: list[int], repeats: Sequence[int]) -> dict[str, Mask]:
    """Return a mask of the samples of each repeat that is to be compared with all the others."""
    count = max(repeats, default=0) + 1
    return {
        f"independent run {k + 1} and the rest": np.repeat(np.equal(repeats, k), lengths)
        for k in range(count if count > 2 else count - 1)
    }


def _patches(U: Array, periodic: np.ndarray) -> tuple[Space, Index]:
    """Return the finest splines φ that (D, T) samples support, and the numbers of those to use."""
    D, T = U.shape
    wanted = min(T / _SAMPLES_EACH[D], _MOST_PATCHES[D])
    sample = U[:, evenly_spaced(T, _COUNTED_SAMPLES)]
    cells = _FEWEST_CELLS
    while cells < _MOST_CELLS[D]:
        finer = cells + 1 + cells // 20  # Large lattices grow by a twentieth at a time.
        places = np.ravel_multi_index(
            tuple(np.minimum(sample * finer, finer - 1).astype(int)), (finer,) * D
        )
        if np.count_nonzero(np.bincount(places)) > wanted:
            break
        cells = finer
    space = Space(
        [
            Axis(np.linspace(0, 1, cells + 1), AxisKind(2, "periodic" if ring else "free"))
            for ring in periodic
        ]
    )
    # The outermost splines of an open axis do not vanish at its ends.
    inner = [
        np.r_[ring, [True] * (size - 2), ring]
        for ring, size in zip(periodic, space.shape, strict=True)
    ]
    visits = space.design(U, (0,) * D).sum(axis=0) * reduce(np.multiply.outer, inner).ravel()
    count = min(np.count_nonzero(visits >= _VISITED), int(_PATCHES_PER_CELL * _MOST_PATCHES[D]))
    kept = np.sort(np.argsort(-visits)[:count])
    if len(kept) < _FEWEST_PATCHES:
        raise ValueError(
            f"samples holds {T} samples, too few to show a surface of {D} axes. Run for longer."
        )
    return space, kept


def _footprints(space: Space, kept: Index, U: Array) -> tuple[Array, Array, Array]:
    """Return the patches' (D, n) centres, (n, K, D) offsets, and the (n, K) weights of those.

    These are a quadrature rule for each patch: Gauss points, whose weights are the sums over the
    samples of φ times each point's Lagrange polynomial. So the rule gives every polynomial of low
    degree the same sum as the samples do.
    """
    count, index = _POINTS[len(U)], np.unravel_index(kept, space.shape)
    nodes = gauss_points(np.array([-0.5, 0.5]), count)[0]
    lagrange = np.linalg.inv(np.vander(nodes))
    middles = [(a.knots[3:] + a.knots[:-3])[: a.size] / 2 for a in space.axes]
    widths = [(a.knots[3:] - a.knots[:-3])[: a.size] for a in space.axes]
    sums = np.zeros((space.size, count ** len(U)))
    for begin in range(0, U.shape[1], _CHUNK):
        part = U[:, begin : begin + _CHUNK]
        m = part.shape[1]
        table, columns = np.ones((m, 1, 1)), np.zeros((m, 1), dtype=np.intp)
        for axis, u, middle, width in zip(space.axes, part, middles, widths, strict=True):
            values, members = axis.local(u)
            shifts = u[:, None] - middle[members]
            shifts -= axis.kind.periodic * np.round(shifts)
            own = values[..., None] * (
                np.vander((shifts / width[members]).ravel(), count) @ lagrange
            ).reshape(m, -1, count)
            columns = (columns[:, :, None] * axis.size + members[:, None]).reshape(m, -1)
            table = (table[:, :, None, :, None] * own[:, None, :, None]).reshape(*columns.shape, -1)
        sums += rows_matrix(
            np.ones((columns.size, 1)), columns.reshape(-1, 1), space.size
        ).T @ table.reshape(columns.size, -1)
    lattice = np.stack(np.meshgrid(*[nodes] * len(U), indexing="ij"), axis=-1).reshape(-1, len(U))
    centres, sizes = (
        np.array([x[i] for x, i in zip(own, index, strict=True)]) for own in (middles, widths)
    )
    return centres, sizes.T[:, None] * lattice, sums[kept]
