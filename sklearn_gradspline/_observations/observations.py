"""What a solver fits: linear functionals of the surface, their measured values, and their noise.

The surface S is defined on the unit box [0, 1]^D. At each of n points there are several *channels*:
m slopes, and then the value of S if any was measured. The *probes* are the functionals that give
the channels, and the *targets* y are their measured values. Each *group* holds the weights W, the
inverse covariance, of observations that share a dispersion φ. A fit minimises

    χ² = Σ_groups τ rᵀ W r,        r = probes(S) - y,

plus any penalty. Arguments named `scales` hold τ = 1 / φ for each group. J counts replicas.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from itertools import combinations_with_replacement

import numpy as np

from .._inputs.arrays import scale_covariance, variances_of
from .._inputs.domain import ROUNDING, Domain
from .._inputs.lattice import Lattice, find_lattice
from .._inputs.measurements import Measurements
from .._runtime.sampling import sample_by_place
from .._spline.space import Space
from .._typing import Array, Index, Mask
from ..exceptions import UndeterminedFitError
from .groups import Group, Level
from .precision import split_precision, typical
from .probes import Probes, make_probes

#: The largest ratio of typical weights that one fit may hold. It is about 1 / √ε in double
#: precision, so the weaker observations keep half of their digits in the normal equations.
MOST_WEIGHT_RATIO = 1e8
# A group that would have fewer points than this in a subsample is kept whole. Chosen by judgement.
_FEWEST_KEPT = 10
# When distinct coordinates are counted, a sampled footprint stands for points at these offsets, in
# units of half its extent. A heuristic for how much detail a footprint resolves.
_FOOTPRINT_OFFSETS = np.linspace(-0.5, 0.5, 3)


@dataclass(frozen=True, eq=False)
class Observations:
    """The data of the model ``targets = probes(S) + noise``, in the unit box."""

    probes: Probes
    targets: Array  #: The (channels, n) measured values, with 0 where nothing was measured.
    groups: list[Group]
    #: The median of the measured values of S, which has been subtracted from their targets.
    offset: float = 0.0
    #: The (m, n, J) slopes of each replica minus the targets.
    deviations: Array | None = None
    #: The (n or 1, m) factors that turn slopes in the user's units into targets.
    factors: Array | float = 1.0
    #: Whether the errors are autocorrelated, and the weights hold their long-run variance.
    autocorrelated: bool = False
    periodic: Mask = False  #: The (D,) mask of the periodic axes.
    lattice: Lattice | None = None  #: The grid on which the points lie, if there is one.

    @property
    def U(self) -> Array:
        """The (D, n) points."""
        return self.probes.U

    @property
    def has_values(self) -> bool:
        """Whether values of S were measured, which fix its additive constant."""
        return self.probes.has_values

    @property
    def main_group(self) -> Group:
        """The group of noisy slopes, or that of the first component if each has its own."""
        return self.groups[0]

    @property
    def count(self) -> int:
        """The number of observed components."""
        return sum(group.count for group in self.groups)

    @property
    def dense(self) -> bool:
        """Whether different points are correlated."""
        return any(group.dense for group in self.groups)

    def residuals(self, space: Space, coef: Array) -> Array:
        """Return the (channels, n) residuals of a spline, as fitted minus measured."""
        residuals = self.probes.evaluate(space, coef)
        residuals -= self.targets
        return residuals

    def precisions(self, rows: Index | slice, scales: Array | None = None) -> Array:
        """Return the (channels, rows) inverse variances, with 0 for what is exact or missing."""
        count = len(range(self.U.shape[1])[rows] if isinstance(rows, slice) else rows)
        result = np.zeros((len(self.targets), count))
        for g, group in enumerate(self.groups):
            if group.level != "exact":
                scale = 1.0 if scales is None else scales[g]
                np.multiply(group.precisions(rows).T, scale, out=result[group.channels])
        return result

    def weigh(self, changes: Array, scales: Array) -> Array:
        """Return τ W times (k, n, J) changes of the first k channels, as (channels, n, J)."""
        weighted = np.zeros((len(self.targets), *changes.shape[1:]))
        for scale, group in zip(scales, self.groups, strict=True):
            if group.channels.stop <= len(changes):
                weighted[group.channels] += scale * group.weigh(changes[group.channels])
        return weighted

    def weight_columns(self, group: Group) -> Iterator[tuple[int, int | None, Array]]:
        """Yield a group's entries of W y and of the upper triangle of W, at each point.

        Each item is (a, b, column), with an (n,) column. It holds W[a, b], or (W y)[a] if b is
        None. The indices are the axes of the derivatives, and the index D stands for S itself.
        Slopes along other directions are first transformed to the axes.
        """
        weighted, weights = group.weigh(self.targets[group.channels]), group.weights
        first = group.channels.start if group.measures_slopes else len(self.U)
        if group.measures_slopes and self.probes.directions is not None:
            first, directions = 0, self.probes.directions[:, group.channels]
            weighted = np.einsum("iad,ai->di", directions, weighted)
            product = weights[..., None] * directions if weights.ndim == 2 else weights @ directions
            weights = np.einsum("iad,iae->ide", directions, product)
        for a, column in enumerate(weighted):
            yield first + a, None, column
        for a, b in combinations_with_replacement(range(len(weighted)), 2):
            if weights.ndim == 3:
                yield first + a, first + b, weights[:, a, b]
            elif a == b:
                yield first + a, first + a, weights[:, a]

    def per_channel(self, per_group: Sequence[float] | Array) -> Array:
        """Return a (channels,) array of the entry of each channel's noisy group, or 1 if none."""
        result = np.ones(len(self.targets))
        for group, entry in zip(self.groups, per_group, strict=True):
            if group.level != "exact":
                result[group.channels] = entry
        return result

    def widened(self, factors: Array) -> "Observations":
        """Return a copy whose variances are multiplied by (channels, n or 1) factors."""
        errors = np.sqrt(factors).T
        groups = [g if g.level == "exact" else g.rescaled(errors) for g in self.groups]
        return replace(self, groups=groups)

    def thinned(self, count: int) -> "Observations":
        """Return a subsample of about `count` points, or all if the points are correlated.

        A group that would be left with very few points is kept whole.
        """
        if self.U.shape[1] <= count or self.dense:
            return self
        kept = sample_by_place(self.U, count)
        for group in self.groups:
            own = group.diagonal().any(axis=1)
            kept |= own & (np.count_nonzero(own & kept) < _FEWEST_KEPT)
        return self.at(np.flatnonzero(kept))

    def at(self, rows: Index) -> "Observations":
        """Return the observations at some of the points, which must be uncorrelated.

        The offset, the replicas, the factors, the lattice and `autocorrelated` are not carried
        over.
        """
        groups = [group.at(rows) for group in self.groups]
        return Observations(
            self.probes.at(rows), self.targets[:, rows], groups, periodic=self.periodic
        )

    def weighs_like(self, other: "Observations") -> bool:
        """Return whether both hold the same array objects as targets and as weights."""
        pairs = zip(self.groups, other.groups, strict=True)
        return self.targets is other.targets and all(a.weights is b.weights for a, b in pairs)

    @cached_property
    def kinds(self) -> list[slice]:
        """The slice of the slopes' channels, followed by that of the values if there are any.

        The noise model treats the channels of one such kind together.
        """
        m = self.probes.n_slopes
        return [slice(0, m), slice(m, m + 1)][: 1 + self.has_values]

    def with_levels(self, levels: Sequence[Level]) -> "Observations":
        """Return a copy with a new `level` for each group: what is known of its dispersion."""
        pairs = zip(self.groups, levels, strict=True)
        return replace(self, groups=[replace(group, level=level) for group, level in pairs])

    def measured_points(self) -> Mask:
        """Mark the points that carry any weight."""
        return reduce(np.logical_or, (w > 0 for g in self.groups for w in g.diagonal().T))

    def noisy(self, channels: slice) -> Mask:
        """Mark the points that have a noisy observation in `channels`, which is one of `kinds`."""
        marks = np.zeros(self.U.shape[1], dtype=bool)
        for group in self.groups:
            if channels.start <= group.channels.start < channels.stop and group.level != "exact":
                for weights in group.diagonal().T:
                    marks |= weights > 0
        return marks

    def slopes_along(self, d: int) -> Array:
        """Return the (n,) sums of the absolute slopes, each projected on axis d."""
        slopes = self.targets[: self.probes.n_slopes]
        return np.sum(np.abs(slopes.T) * np.sqrt(self.probes.shares[..., d]), axis=1)

    @cached_property
    def distinct_coordinates(self) -> list[Array]:
        """The sorted coordinates along each axis at which anything was measured."""
        U = self.U[:, self.measured_points()]
        if self.probes.offsets is not None:
            U = U[..., None] + self.probes.footprint()[:, None, None] * _FOOTPRINT_OFFSETS / 2
        return [np.unique(np.round(u / ROUNDING)) * ROUNDING for u in U]

    @cached_property
    def mean_square_slope(self) -> float:
        """The largest mean squared target of any channel. In the unit box it is the scale of S²."""
        return _largest_mean_square(self.targets)

    @cached_property
    def information(self) -> Array:
        """The (groups, D + 1) Fisher information on the slope along each axis, and last on S.

        It is the number of observations times their geometric mean weight, which a few extreme
        weights affect less than they would the sum.
        """
        table = np.zeros((len(self.groups), len(self.U) + 1))
        shares = self.probes.shares
        for row, group in zip(table, self.groups, strict=True):
            for a, weights in enumerate(group.diagonal().T, group.channels.start):
                total = typical(weights) * np.count_nonzero(weights)
                if not group.measures_slopes:
                    row[-1] = total
                elif total:
                    points = weights > 0 if len(shares) > 1 else [0]
                    row[:-1] += total * shares[points, a].mean(0)
        return table

    def axis_information(self, scales: Array) -> Array:
        """Return the (D,) Fisher information of the noisy data on the slope along each axis.

        An axis that has none gets the largest of the others, or failing that of any data.
        """
        table = scales[:, None] * self.information
        noisy = table[[group.level != "exact" for group in self.groups]].sum(axis=0)[: len(self.U)]
        return np.where(noisy > 0, noisy, noisy.max() or table.sum(axis=0).max())

    @cached_property
    def mean_weights(self) -> Array:
        """The (groups,) typical weight of one observation."""
        return self.information.sum(axis=1) / [group.count for group in self.groups]


def observe(data: Measurements, domain: Domain, absolute_sigma: bool = True) -> Observations:
    """Return the measurements as observations: scaled to the unit box, weighted and grouped."""
    probes, factors = make_probes(data, domain)
    present = ~np.isnan(data.grads)
    _require_every_axis(probes, present)

    def to_targets(slopes: Array) -> Array:
        """Scale (n, m, J) slopes to the unit box, as (m, n, J) with 0 for what is missing."""
        if not present.all():
            slopes = np.where(present[..., None], slopes, 0.0)
        return np.multiply(slopes.swapaxes(0, 1), factors.T[..., None], order="C")

    targets = to_targets(data.grads[..., None])[..., 0]
    if data.cov is not None and len(factors) > 1:
        # The unit differs between points. Convert the variances before they are compared, so that
        # one which is small only by its unit is not taken for zero.
        cov = scale_covariance(data.cov, factors)
        fallback = np.full(len(targets), _largest_mean_square(targets))
        groups = _make_groups(cov, present, fallback, absolute_sigma, first=0)
    else:
        fallback = _largest_mean_square(targets) * np.mean(factors**-2.0, axis=0)
        groups = _make_groups(data.cov, present, fallback, absolute_sigma, first=0)
        groups = [group.rescaled(factors, overwrite=True) for group in groups]
    groups[0] = _limit_weight_ratio(groups[0])
    deviations = None if data.replicas is None else to_targets(data.replicas) - targets[..., None]

    offset = 0.0
    if data.has_values and data.values is not None:
        offset = float(np.nanmedian(data.values))
        variances = None if data.value_var is None else data.value_var[:, None]
        fallback = np.array([1 / max(typical(groups[0].diagonal().ravel()), 1e-300)])
        has_value = ~np.isnan(data.values)[:, None]
        groups += _make_groups(variances, has_value, fallback, absolute=True, first=len(targets))
        targets = np.vstack([targets, np.nan_to_num(data.values - offset)])
    return Observations(
        probes,
        targets,
        groups,
        offset,
        deviations,
        factors,
        periodic=domain.periodic,
        lattice=find_lattice(probes.U, domain.periodic),
    )


def _require_every_axis(probes: Probes, present: Mask) -> None:
    """Raise if nothing determines the surface along an axis over which the points vary."""
    if probes.directions is None:
        seen = np.array([column.any() for column in present.T])
    else:
        seen = np.einsum("ia,iad->d", present, probes.shares) > 0
    constant = np.array([u.min() == u.max() for u in probes.U])
    if not present.any() or not (probes.has_values or np.all(seen | constant)):
        raise UndeterminedFitError(
            f"y has no measured derivative along axis {np.argmin(seen)} (all are NaN, or have "
            "infinite variance in sample_cov), so the fit is undetermined. Measure some, pass "
            "values, or drop that axis."
        )


def _limit_weight_ratio(group: Group) -> Group:
    """Cap each component's typical weight at `MOST_WEIGHT_RATIO` times the least.

    Otherwise the weakest component would be lost to rounding in the normal equations.
    """
    typical_weights = np.array([typical(w) for w in group.diagonal().T])
    excess = typical_weights / (
        MOST_WEIGHT_RATIO * typical_weights[typical_weights > 0].min(initial=np.inf)
    )
    if excess.max() <= 1:
        return group
    return group.rescaled(np.sqrt(np.maximum(excess, 1.0))[None])


def _largest_mean_square(targets: Array) -> float:
    """Return the largest mean square of any channel's nonzero targets, or 1 if all are zero."""
    squares = (np.einsum("i,i", t, t) / max(np.count_nonzero(t), 1) for t in targets)
    return float(max(squares)) or 1.0


def _make_groups(
    cov: Array | None, present: Mask, fallback: Array, absolute: bool, first: int
) -> list[Group]:
    """Return the groups for r channels, which start at channel `first`.

    `present` is the (n, r) mask of what was measured. Without a covariance, each channel is a group
    of unknown dispersion. With one, there is a group of noisy and a group of exact observations,
    unless either is empty. `fallback` holds (r,) variances for channels that have no positive one.
    """
    components = () if first else tuple(range(present.shape[1]))
    if cov is None:
        groups = []
        for a, (there, variance) in enumerate(zip(present.T, fallback, strict=True)):
            channel, count = slice(first + a, first + a + 1), int(there.sum())
            weights = np.broadcast_to(1 / variance, (len(there), 1))
            weights = weights if count == len(there) else weights * there[:, None]
            groups.append(Group(channel, weights, count, "unknown", components[a : a + 1]))
    else:
        channels = slice(first, first + present.shape[1])
        noisy, exact = split_precision(cov, present, fallback)
        level: Level = "stated" if absolute else "relative"
        marginal = variances_of(cov) if noisy[0].ndim > 2 else None
        groups = [
            Group(channels, *noisy, level, components, marginal),
            Group(channels, *exact, "exact", components),
        ]
    return [group for group in groups if group.count]
