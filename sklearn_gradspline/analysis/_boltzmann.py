"""Free energies: integrals of exp(-S / kT) over some axes, or over a region."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import Bunch

from .._inputs.arrays import as_floats, check_positive
from .._inputs.names import axis_numbers, in_axis_order
from .._runtime.warn import warn
from .._spline.axis import gauss_points
from .._spline.functionals import Derivative
from .._surface.draws import Draws
from .._typing import Array, Mask
from ..exceptions import ResolutionWarning, UnsampledWarning
from ._study import Study, spread_about

Region = ArrayLike | Callable[[Array], ArrayLike]

_KEPT_POINTS = {1: 101, 2: 41}  # along each kept axis, by their number
_FEWEST_KEPT = 11
_FIRST_PANELS, _GROWTH, _GAUSS_POINTS = 8, 1.5, 2
_MOST_POINTS = 1.5e6  # in a quadrature
_CONVERGED, _ACCEPTABLE = 0.004, 0.05  # in kT: the change from one quadrature to the next
_DOMINATED = 0.5  # of the weight, on ground without data
_MOST_CHECKED = 100_000  # points at which a region's extent is sought


@dataclass(frozen=True, eq=False)
class _Sums:
    """r weighted sums of exp(-S / kT), each over q points."""

    values: Derivative  #: r · q of them
    weights: Array  #: (r, q), 0 for a point that does not count.
    kT: float

    def free_energies(self, surfaces: Draws, marked: Mask | None = None) -> tuple[Array, Array]:
        """Return -kT log of each sum, (r, draws), and the share of it from the marked points."""
        exponents = surfaces.values(self.values).reshape(*self.weights.shape, -1)
        exponents[self.weights == 0] = np.inf
        least = exponents.min(axis=1, keepdims=True)
        exponents -= least
        exponents *= -1 / self.kT
        terms = np.exp(exponents, out=exponents)
        totals = (self.weights[:, None] @ terms)[:, 0]
        shares = 0 * totals if marked is None else ((self.weights * marked)[:, None] @ terms)[:, 0]
        return least[:, 0] - self.kT * np.log(totals), shares / totals


def marginal(
    model: Any,
    keep: int | str | Sequence[int | str],
    X: ArrayLike | None = None,
    *,
    kT: float,
    n_samples: int | None = None,
    random_state: Any = 0,
    verbose: int = 0,
) -> Bunch:
    """Project the surface: -kT log ∫ exp(-S / kT) over the axes that are not kept.

    A result that rests mostly on ground without data gets an `UnsampledWarning`.

    Parameters
    ----------
    model : fitted estimator
        Any of this package's.
    keep : int or str, or a sequence of k of them
        The axes to keep.
    X : array-like of shape (m, k), or (m,) if k is 1, default=None
        Where to evaluate. None is a lattice over the bounds, last axis fastest.
    kT : float
        The thermal energy, in the units of the surface.
    n_samples, random_state, verbose
        As in `propagate`.

    Returns
    -------
    profile : Bunch
        X : ndarray of shape (m, k)
        value, std : ndarrays of shape (m,)
            The free energy and its error, both measured from the lowest of these points.
        keep : list of k int
            The axes.
    """
    study, kT = Study.of(model, random_state, n_samples, verbose), check_positive(kT, "kT")
    bounds = study.box.bounds
    kept = axis_numbers(keep, study.names, len(bounds), "keep")
    hidden = [d for d in range(len(bounds)) if d not in kept]
    places = _kept_points(study, kept, X)

    def build(panels: int) -> _Sums:
        nodes, weights = _quadrature(bounds[hidden], panels)
        points = np.empty((len(places), len(nodes), len(bounds)))
        points[..., kept], points[..., hidden] = places[:, None], nodes
        return _sums(study, points, np.tile(weights, (len(places), 1)), kT, "X")

    free, samples, unsampled = _integrate(study, build, len(hidden))
    if unsampled.any():
        message = (
            f"At {unsampled.sum()} of {len(free)} points, first at {places[np.argmax(unsampled)]}, "
            "the marginal is dominated by ground with no data nearby, and may be far off."
        )
        warn(UnsampledWarning(message))
    lowest = np.argmin(free)
    value = free - free[lowest]
    return Bunch(
        X=places, value=value, std=spread_about(value, samples - samples[lowest]), keep=kept
    )


def basin_difference(
    model: Any,
    region_from: Region,
    region_to: Region,
    *,
    kT: float,
    n_samples: int | None = None,
    random_state: Any = 0,
    verbose: int = 0,
) -> Bunch:
    """Return the free energy of one region less that of another: -kT log (Z_to / Z_from).

    Parameters
    ----------
    model : fitted estimator
        Any of this package's.
    region_from, region_to : array-like of shape (D, 2), or callable
        A box, or a function from (n, D) points to n booleans. Only the part within the bounds
        counts. Along a periodic axis a box may cross the seam: (170, 190), or (170, -170).
    kT : float
        The thermal energy, in the units of the surface.
    n_samples, random_state, verbose
        As in `propagate`.

    Returns
    -------
    difference : Bunch
        value, std : float
    """
    study, kT = Study.of(model, random_state, n_samples, verbose), check_positive(kT, "kT")
    regions = {"region_from": region_from, "region_to": region_to}
    boxes = {name: _extent(study, region, name) for name, region in regions.items()}
    results = []
    for name, region in regions.items():

        def build(panels: int, name: str = name, region: Region = region) -> _Sums:
            nodes, weights = _quadrature(boxes[name], panels)
            nodes = study.box.wrap(nodes)
            weights = weights * _members(region, nodes, name) if callable(region) else weights
            return _sums(study, nodes[None], weights[None], kT, name)

        # The edge of a region that is no box converges slowly, so that starts finer.
        results.append(_integrate(study, build, len(boxes[name]), 4 if callable(region) else 1))
        if results[-1][2].any():
            message = f"{name} is dominated by ground with no data nearby, so it may be far off."
            warn(UnsampledWarning(message))
    (before, samples_before, _), (after, samples_after, _) = results
    value = float(after[0] - before[0])
    return Bunch(value=value, std=float(spread_about(value, samples_after[0] - samples_before[0])))


def _integrate(
    study: Study, build: Callable[[int], _Sums], D: int, fineness: int = 1
) -> tuple[Array, Array, Mask]:
    """Refine until the fit's result settles. Return it, the draws', and where data are lacking."""
    panels = max(int(min(_FIRST_PANELS * fineness, 1e4 ** (1 / max(D, 1)) / 2)), 1)
    sums = coarse = build(panels)
    free = rough = sums.free_energies(study.mean)[0][:, 0]
    change = np.inf if D else 0.0
    while change > _CONVERGED * sums.kT:
        finer = int(np.ceil(_GROWTH * panels))
        if sums.weights.size * (finer / panels) ** D > _MOST_POINTS:
            break
        coarse, rough, sums, panels = sums, free, build(finer), finer
        free = sums.free_energies(study.mean)[0][:, 0]
        change = np.abs(free - rough).max()
    if change > _ACCEPTABLE * sums.kT:
        message = (
            f"The integral of exp(-S / kT) still changed by {change / sums.kT:.2g} kT on the "
            "finest lattice that fits. Check that kT is in the units of the surface, or ask for "
            "fewer points or a smaller region."
        )
        warn(ResolutionWarning(message))
    # The draws need less: their distance from the fit converges faster than either does.
    empty = ~study.sampled(coarse.values.U).reshape(coarse.weights.shape)
    batches = study.batches(coarse.weights.size, "Draws")
    samples, shares = map(
        np.hstack, zip(*(coarse.free_energies(b, empty) for b in batches), strict=True)
    )
    share = np.maximum(coarse.free_energies(study.mean, empty)[1][:, 0], shares.mean(axis=1))
    return free, samples + (free - rough)[:, None], share > _DOMINATED


def _quadrature(box: Array, panels: int) -> tuple[Array, Array]:
    """Return (q, D) points and (q,) weights for a (D, 2) box."""
    points, weights = np.zeros((1, 0)), np.ones(1)
    for lower, upper in box:
        x, w = gauss_points(np.linspace(lower, upper, panels + 1), _GAUSS_POINTS)
        points = np.column_stack([np.repeat(points, len(x), axis=0), np.tile(x, len(points))])
        weights = np.outer(weights, w).ravel()
    return points, weights


def _sums(study: Study, points: Array, weights: Array, kT: float, name: str) -> _Sums:
    placed = study.view.frame.place(points.reshape(-1, points.shape[2]))
    weights = weights * ~study.inner.outside(placed).any(axis=1).reshape(weights.shape)
    if not weights.any(axis=1).all():
        raise ValueError(
            f"{name} is empty, or lies outside the bounds {study.box.bounds.tolist()}. Keep it "
            "within them."
        )
    return _Sums(study.view.frame.values(placed), weights, kT)


def _kept_points(study: Study, kept: list[int], X: ArrayLike | None) -> Array:
    if X is None:
        count = _KEPT_POINTS.get(len(kept), _FEWEST_KEPT)
        lines = [np.linspace(low, high, count) for low, high in study.box.bounds[kept]]
        return np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1).reshape(-1, len(kept))
    if study.names and set(getattr(X, "columns", [])) >= {study.names[d] for d in kept}:
        X = X[[study.names[d] for d in kept]]  # type: ignore[index]
    places = np.array(as_floats(X, "X"))
    places = places[:, None] if places.ndim == 1 and len(kept) == 1 else places
    if places.shape[1:] != (len(kept),) or not len(places) or not np.isfinite(places).all():
        raise ValueError(
            f"X has shape {np.shape(X)}. Give finite points of shape (m, {len(kept)})."
        )
    return places


def _members(region: Callable[[Array], ArrayLike], points: Array, name: str) -> Mask:
    inside = np.asarray(region(points.copy()))
    if inside.dtype != bool or inside.size != len(points):
        raise ValueError(
            f"{name} returned {inside.dtype} of shape {inside.shape} for {len(points)} points. "
            "Make it return one boolean for each row."
        )
    return inside.ravel()


def _extent(study: Study, region: Region, name: str) -> Array:
    """Return a (D, 2) box that holds the part of a region within the bounds."""
    domain, D = study.box, len(study.box.bounds)
    if callable(region):
        panels = max(int(_MOST_CHECKED ** (1 / D) / _GAUSS_POINTS), 1)
        points = _quadrature(domain.bounds, panels)[0]
        points = points[_members(region, points, name)]
        if not len(points):
            raise ValueError(f"{name} is empty within the bounds. Make it true somewhere in them.")
        margin = domain.span / panels
        lower, upper = points.min(axis=0) - margin, points.max(axis=0) + margin
        return np.clip(np.c_[lower, upper], *domain.bounds.T[..., None])
    box = np.array(
        as_floats(in_axis_order(region, study.names, name, (-np.inf, np.inf)), name), ndmin=2
    )
    if box.shape != (D, 2) or np.isnan(box).any():
        raise ValueError(f"{name} has shape {box.shape}. Give a ({D}, 2) box, or a function.")
    ring = domain.periodic & (np.diff(box)[:, 0] < domain.span)
    box[ring, 1] += domain.span[ring] * (box[ring, 1] < box[ring, 0])
    box[~ring] = np.where(
        domain.periodic[:, None], domain.bounds, np.clip(box, *domain.bounds.T[..., None])
    )[~ring]
    if np.any(box[:, 0] >= box[:, 1]):
        raise ValueError(
            f"{name} is empty, or lies outside the bounds {domain.bounds.tolist()}. Give each axis "
            "as (lower, upper)."
        )
    return box
