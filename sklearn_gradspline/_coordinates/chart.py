"""A transformer as a smooth map, and measurements carried through it."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._inputs.arrays import as_floats, reject_rows
from .._inputs.measurements import Measurements
from .._inputs.names import Names
from .._runtime.warn import warn
from .._typing import Array
from ..exceptions import ResolutionWarning
from .jacobian import differentiate
from .sampling import footprint_samples
from .smoothness import share_with_corners

_REMEDY = "Use a smooth, invertible transformer"
_FOLDED = 1e-9  # a smaller determinant, with units taken out, is zero
_MANY_CORNERS = 0.05  # of the segments between neighbouring points
_STRAIGHT = 1e-9  # relative change of a Jacobian that is constant but for rounding
_NEWTON_STEPS, _SOLVED = 60, 1e-13  # at most, or until within this share of the range


def as_given(X: Array, names: Names) -> Any:
    """Copy the points for a transformer, which may work in place or pick columns by name."""
    if names is None:
        return X.copy()
    try:
        import pandas as pd
    except ImportError:  # the names came from another kind of table
        return X.copy()
    return pd.DataFrame(X, columns=names, copy=True)


@dataclass(frozen=True, eq=False)
class Chart:
    """z = transformer(x), for x within `bounds`."""

    transformer: Any
    bounds: Array  #: (D, 2)
    names: Names

    def transform(self, X: Array) -> Array:
        """Map (n, D) points, with NaN where the map is not defined."""
        with np.errstate(all="ignore"):
            image = self.transformer.transform(as_given(X, self.names))
        Z = as_floats(image, "transformer's output")
        if Z.shape != X.shape:
            raise ValueError(
                f"transformer turns shape {X.shape} into {Z.shape}. It must be invertible: keep "
                "every component, and add none."
            )
        return Z

    def place(self, X: Array) -> Array:
        """Map (n, D) points, all of which must have an image."""
        Z = self.transform(X)
        reject_rows(~np.isfinite(Z), "transformer", "is not finite", "Keep X within its domain")
        return Z

    def jacobian(self, X: Array) -> Array:
        """Return ∂z_a/∂x_b, (n, a, b)."""
        jacobian = differentiate(self.transform, X, self.bounds)
        broken = ~np.isfinite(jacobian).all(axis=(1, 2))
        reject_rows(broken, "transformer", "has no derivative that converges", _REMEDY)
        return jacobian

    def bend(self, X: Array) -> Array:
        """Return ∂²z_a/∂x_b∂x_c, (n, a, b, c)."""

        def jacobian(points: Array) -> Array:
            return differentiate(self.transform, points, self.bounds)

        bend = differentiate(jacobian, X, self.bounds)
        broken = ~np.isfinite(bend).all(axis=(1, 2, 3))
        reject_rows(broken, "transformer", "has no second derivative that converges", _REMEDY)
        return bend

    def preimage(self, Z: Array, known: Array) -> Array:
        """Solve transform(X) = Z by Newton's method, from the nearest of some known points."""
        images = self.transform(known)
        scale = np.maximum(np.ptp(images, axis=0), 1e-300)
        X = known[[np.argmin(np.sum(((images - z) / scale) ** 2, axis=1)) for z in Z]]
        for _ in range(_NEWTON_STEPS):
            left = Z - self.transform(X)
            if np.all(np.abs(left) <= _SOLVED * scale):
                break
            step = np.linalg.solve(self.jacobian(X), left[..., None])[..., 0]
            # A step out of the map's domain, as from above on a logarithm, stops at the bounds.
            lost = ~np.isfinite(self._transform_or_nan(X + step)).all(axis=1, keepdims=True)
            X = np.where(lost, np.clip(X + step, *self.bounds.T), X + step)
        return X

    def _transform_or_nan(self, X: Array) -> Array:
        try:
            return self.transform(X)
        except ValueError:
            return np.full(X.shape, np.nan)

    def carry(self, data: Measurements) -> Measurements:
        """Return the same measurements, as slopes of the surface in the new coordinates."""
        Z, jacobian = self.place(data.X), self.jacobian(data.X)
        _require_invertible(jacobian)
        self._require_smooth(data.X)
        n, D = Z.shape
        along = (
            np.broadcast_to(np.eye(D), (n, D, D)) if data.directions is None else data.directions
        )
        if data.offsets is None and (data.widths is None or _only_stretched(jacobian)):
            widths = None if data.widths is None else data.widths * np.abs(np.diag(jacobian[0]))
            return replace(data, X=Z, directions=along @ jacobian.swapaxes(1, 2), widths=widths)

        offsets, weights = footprint_samples(data)
        samples = (data.X[:, None] + offsets).reshape(-1, D)
        along = along.reshape(n, along.shape[1], -1, D) * weights[:, None]
        local = self.jacobian(samples).reshape(n, -1, D, D)
        directions = np.einsum("iakb,ikcb->iakc", along, local)
        moved = self.place(samples).reshape(offsets.shape) - Z[:, None]
        return replace(data, X=Z, directions=directions, widths=None, offsets=moved)

    def _require_smooth(self, X: Array) -> None:
        share = share_with_corners(self.transform, X)
        problem = (
            f"transformer has corners between {share:.0%} of the neighbouring points in X, as a "
            "QuantileTransformer or a table has. The surface is not smooth in such coordinates."
        )
        if share > _MANY_CORNERS:
            raise ValueError(f"{problem} {_REMEDY}, or placement='quantile'.")
        if share:
            warn(ResolutionWarning(f"{problem} Give those places as kinks, or use a smooth map."))


def _only_stretched(jacobian: Array) -> bool:
    first = np.diag(np.diag(jacobian[0]))
    return bool(np.all(np.abs(jacobian - first) <= _STRAIGHT * np.abs(first).sum(axis=1)[:, None]))


def _require_invertible(jacobian: Array) -> None:
    for axis in (1, 2):  # take out the units of both sets of coordinates
        jacobian = jacobian / np.maximum(np.abs(jacobian).max(axis=axis, keepdims=True), 1e-300)
    volume = np.linalg.det(jacobian)
    usual_sign = 1 if np.sign(volume).sum() >= 0 else -1
    reject_rows(usual_sign * volume < _FOLDED, "transformer", "is not invertible", _REMEDY)
