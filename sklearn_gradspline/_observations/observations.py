"""What the solver fits: targets and weights in the unit box."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._typing import Array, Mask, Orders
from ..exceptions import UndeterminedFitError
from .domain import Domain
from .groups import Group, Noise
from .measurements import Measurements
from .precision import split_precision, typical

#: The largest ratio of weights that double precision can hold in one fit.
CONTRAST = 1e8


@dataclass(frozen=True, eq=False)
class Observations:
    """Measured derivatives and values, as channels: the D slopes, then S if it was measured."""

    U: Array  #: (D, n)
    targets: Array  #: (channels, n), 0 where nothing was measured
    groups: list[Group]
    #: The mean of the measured values, which is taken off their targets.
    offset: float = 0.0
    #: (D, n, J): each replica's gradients less the targets.
    shifts: Array | None = None

    @property
    def orders(self) -> list[Orders]:
        """The derivative that each channel measures."""
        D = len(self.U)
        return [tuple(int(d == channel) for d in range(D)) for channel in range(len(self.targets))]

    @property
    def has_values(self) -> bool:
        """Whether the data fix the constant."""
        return len(self.targets) > len(self.U)

    @property
    def count(self) -> int:
        """The number of observed components."""
        return sum(group.count for group in self.groups)

    @property
    def dense(self) -> bool:
        """Whether different points are correlated."""
        return any(group.dense for group in self.groups)

    def measured_points(self) -> Mask:
        """Mark the points that carry any weight."""
        return np.any([w > 0 for group in self.groups for w in group.diagonal().T], axis=0)

    @cached_property
    def signal(self) -> float:
        """The mean square of the steepest channel: the scale of S²."""
        return _signal(self.targets)

    @cached_property
    def strengths(self) -> Array:
        """Each group's total weight on each channel, (groups, channels), robust to outliers."""
        table = np.zeros((len(self.groups), len(self.targets)))
        for row, group in zip(table, self.groups, strict=True):
            row[group.channels] = [typical(w) * np.count_nonzero(w) for w in group.diagonal().T]
        return table

    @cached_property
    def mean_weights(self) -> Array:
        """Each group's typical weight per observation."""
        return self.strengths.sum(axis=1) / [group.count for group in self.groups]


def observe(data: Measurements, domain: Domain, absolute_sigma: bool = True) -> Observations:
    """Weigh the measurements, and move them to the unit box."""
    n, D = data.X.shape
    span = domain.span
    present = ~np.isnan(data.grads)
    has_values = data.values is not None and not np.isnan(data.values).all()
    for axis in range(D):
        if not present[:, axis].any() and not (has_values and present.any()):
            raise UndeterminedFitError(
                f"y has no measured derivative along axis {axis} (all are NaN, or have infinite "
                "variance in sample_cov), so the fit is undetermined. Measure some, pass "
                "values, or drop that axis."
            )
    # How far one unit of each of the user's coordinates moves a point in the unit box.
    jacobian = None if data.jacobian is None else data.jacobian / span[:, None]
    length = span if jacobian is None else 1 / np.sqrt(np.mean(np.sum(jacobian**2, 1), 0))

    def to_unit(grads: Array) -> Array:
        """Map (n, D, J) gradients to (D, n, J)."""
        if not present.all():
            grads = np.where(present[..., None], grads, 0.0)
        if jacobian is None:
            return np.multiply(grads.swapaxes(0, 1), span[:, None, None], order="C")
        return np.linalg.solve(jacobian.swapaxes(1, 2), grads).swapaxes(0, 1).copy()

    targets = to_unit(data.grads[..., None])[..., 0]
    signal = _signal(targets)
    groups = _weigh(data.cov, present, signal / length**2, absolute_sigma, first=0)
    groups = [g.rescaled(span) if jacobian is None else g.transformed(jacobian) for g in groups]
    groups[0] = _within_contrast(groups[0])
    shifts = None if data.replicas is None else to_unit(data.replicas) - targets[..., None]

    offset = 0.0
    if has_values and data.values is not None:
        offset = float(np.nanmean(data.values))
        targets = np.vstack([targets, np.nan_to_num(data.values - offset)])
        variances = None if data.value_var is None else data.value_var.reshape(n, 1)
        usual = 1 / max(typical(groups[0].diagonal().ravel()), 1e-300)
        groups += _weigh(variances, ~np.isnan(data.values)[:, None], np.array([usual]), True, D)
    return Observations(domain.to_unit(data.X), targets, groups, offset, shifts)


def _within_contrast(group: Group) -> Group:
    """Enlarge the errors of a component that would drown another in rounding."""
    usual = np.array([typical(w[:: 1 + len(w) // 10**5]) for w in group.diagonal().T])
    excess = usual / (CONTRAST * usual[usual > 0].min(initial=np.inf))
    return group.rescaled(np.sqrt(np.maximum(excess, 1.0))) if excess.max() > 1 else group


def _signal(targets: Array) -> float:
    return (
        max(float(np.einsum("i,i", t, t)) / (int(np.count_nonzero(t)) or 1) for t in targets) or 1.0
    )


def _weigh(
    cov: Array | None, present: Mask, fallback: Array, absolute: bool, first: int
) -> list[Group]:
    """Group the (n, r) components present, which start at channel `first`."""
    components = () if first else tuple(range(present.shape[1]))
    if cov is None:
        groups = []
        for a, (there, variance) in enumerate(zip(present.T, fallback, strict=True)):
            channel, count = slice(first + a, first + a + 1), int(there.sum())
            weights = there[:, None] / variance
            groups.append(
                Group(channel, weights, count, "unknown", components[a : a + 1], variance)
            )
    else:
        channels = slice(first, first + present.shape[1])
        noisy, exact = split_precision(cov, present, fallback)
        noise: Noise = "stated" if absolute else "relative"
        groups = [
            Group(channels, *noisy, noise, components),
            Group(channels, *exact, "exact", components),
        ]
    return [group for group in groups if group.count]
