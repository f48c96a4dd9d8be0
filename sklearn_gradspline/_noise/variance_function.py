"""The variance function: how the noise differs from the stated variances between observations.

    log variance = log stated + log dispersion + Σ_g z_g · β_g

There are four groups g of regressors z: the neighbours' mean stated variance ("pooling"), the size
of the fitted slope, a low polynomial of the position ("place"), and the component. The last three
are called *smooth*. `variance_regression.py` selects the groups and estimates β.

A *channel* is one component of the slope, or the value, and `loo` holds the leave-one-out
residuals.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations, product
from typing import TYPE_CHECKING
from weakref import WeakKeyDictionary

import numpy as np
from numpy.polynomial.legendre import legvander

from .._inputs.domain import ROUNDING, Domain
from .._inputs.neighbours import pooling_weights
from .._observations.observations import Observations
from .._runtime.findings import Finding, finding
from .._solvers.protocol import Fit, resolution
from .._typing import Array, Index, Mask
from .leave_one_out import LeaveOneOut
from .outlier_mixture import LEFT_OUT
from .term import NoiseTerm, Proposal, Solve
from .variance_regression import NEGLIGIBLE, Selection, VarianceRegression

if TYPE_CHECKING:
    from .model import NoiseModel

# The limits in this file are heuristics.

# The smooth groups are estimated this many times. More passes gain no efficiency, and may absorb
# real signal as local noise.
_PASSES = 2
# Pooling averages the stated variances of this many nearest points.
_POOLED_POINTS = 12
# On a large grid it averages them over a block with this many pixels on each side.
_POOLED_SIDE = 3
# The "slope" group has a regressor log(f² + relative slope²) for each of these floors f, in units
# of the RMS slope. The noise may stop falling with the slope below either.
_SLOPE_FLOORS = (0.1, 0.5)
# The prior standard deviation of the power of the squared slope with which the variance grows.
_SLOPE_POWER = 0.7
# The degree of the polynomial of the position, which is too low to single out a feature. Beyond
# three axes it is 2, with no products.
_DEGREE = 4
# The regression needs this many residuals, and "place" a quarter of that for each coefficient.
_FEWEST_RESIDUALS = 16
# The smooth groups' part in a log variance is clipped to plus or minus this.
_MOST_LOG_CHANGE = 6.0
# With a variance inflation factor m from autocorrelation, each squared residual has the weight 1 /
# m to this power. It is below 1, since squares decorrelate faster than the residuals themselves.
_INFLATION_POWER = 0.75
# Residuals whose mean lies more than this many standard errors from zero are not noise.
_BIAS_CRITICAL_T = 2.8
# A variance function is rejected if it raises the leave-one-out χ², by the old weights, by more
# than this factor. Correct weights would not.
_MOST_CHI2_RATIO = 1.15
# The regressors are evaluated for this many rows at once, which bounds the memory.
_ROWS_AT_ONCE = 2**15
# The message of the finding for each group.
_MESSAGES = {
    "pooling": (
        "The stated variances are themselves noisy, as if each were estimated from only a few "
        "samples, so each was pooled with those of its neighbours. This needs no action."
    ),
    "slope": (
        "The noise grows with the slope, so the errors were adjusted to grow with it too. This "
        "needs no action."
    ),
    "place": (
        "The noise is larger in some regions than in others, so the errors were adjusted to follow "
        "it. Check whether the measurements in the noisier regions can be improved."
    ),
    "component": (
        "The stated errors match the scatter better for some components of the gradient than for "
        "others, so each component's errors were rescaled separately. Check the errors and the "
        "units of each column."
    ),
}

#: A function that returns a group's (channels, rows, coefficients) regressors at some rows. They
#: are scaled so that the coefficients have the prior N(0, 1).
Regressors = Callable[[Index], Array]

# A cache of the pooling regressor at the sampled points, which every round of a fit needs. Its
# inner key is the first channel of the slopes, or of the value.
_pooled_samples: WeakKeyDictionary[Observations, dict[int, Array]] = WeakKeyDictionary()
# A cache of the same form for the pooling regressor at all pixels of a large grid.
_pooled_grids: WeakKeyDictionary[Observations, dict[int, Array]] = WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class VarianceFunction(NoiseTerm):
    """Factors on the stated variances."""

    proposes_for_all = True

    values: Array | None = None  #: The (channels, n) factors, or None if all are 1.
    groups: tuple[str, ...] = ()  #: The names of the groups that are more likely than not.
    smooth: bool = False  #: Whether any smooth group contributes to the factors.
    #: How many more times the smooth groups are estimated. Until the spline is resolved the
    #: residuals may be lack of fit, so this starts at 0, and only a proposal raises it.
    passes_left: int = 0
    deviance: float = 0.0
    loo_before: LeaveOneOut | None = None  #: The residuals before the smooth groups were added.

    def factors(self, obs: Observations) -> Array | None:
        """Return the factors."""
        return self.values

    def hypothesis(self, fit: Fit) -> bool:
        """Return whether the noise varies smoothly."""
        return self.smooth

    def penalty(self, fit: Fit, loo: LeaveOneOut | None, noise: "NoiseModel") -> float:
        """Return infinity if the smooth groups have down-weighted signal, and otherwise 0.

        A feature that has lost its weight is predicted worse than before, or leaves residuals of
        one sign. Noise has mean zero by the stated weights too, as in Hausman's test.
        """
        if loo is None or self.loo_before is None or not self.smooth:
            return 0.0
        if loo.chi2_ratio(self.loo_before) > _MOST_CHI2_RATIO:
            return np.inf
        obs = loo.obs
        scores = (obs.targets - fit.fitted) * obs.precisions(slice(None))
        scores[noise.outliers.left_out(obs)] = 0.0
        t_squared = scores.sum(axis=1) ** 2 / (np.sum(scores**2, axis=1) + 1e-300)
        return np.inf if t_squared.max() > _BIAS_CRITICAL_T**2 else 0.0

    def mean_precision(self, channels: slice) -> float:
        """Return the mean factor on the weights of some channels."""
        return 1.0 if self.values is None else float(np.mean(1 / self.values[channels]))

    def updated(
        self, loo: LeaveOneOut, before: "NoiseModel", now: "NoiseModel"
    ) -> "VarianceFunction":
        """Estimate the factors, by a regression of the squared residuals of the inliers."""
        if self.smooth and not self.passes_left:
            return self
        obs, sample = loo.obs, loo.sampled
        rows = loo.rows[sample]
        inliers = now.outliers.channel_weights(obs, loo.rows)[:, sample] > LEFT_OUT
        # Where the variance of a prediction is overstated, the noise would seem too small.
        usable = inliers & ~loo.fit.is_extrapolated(rows)
        weights = usable / before.autocorrelation.inflation**_INFLATION_POWER
        # Where no errors were stated, each component's own dispersion stands in for them.
        unknown = obs.per_channel([group.level == "unknown" for group in obs.groups])
        units = np.where(unknown, before.autocorrelation.long_run_dispersions(loo), 1.0)

        # The grid solver's likelihood cannot compare fits with and without an uncertain group, so
        # there a group must be more likely than not.
        least_probability = NEGLIGIBLE if loo.fit.has_full_likelihood else 0.5

        logs, deviance, smooth = None, 0.0, False
        likely: list[str] = []
        for channels in obs.kinds:
            known = loo.known[channels, sample]
            groups = _regressors(loo, channels, with_smooth=self.passes_left > 0)
            if not groups or np.count_nonzero(known) < _FEWEST_RESIDUALS:
                continue
            stated = (obs.precisions(rows) / units[:, None])[channels][known]
            designs = {name: regressors(rows)[known] for name, regressors in groups.items()}
            selection = VarianceRegression(
                squares=loo.residuals[channels, sample][known] ** 2,
                prediction_variances=loo.prediction_variances[channels, sample][known]
                + resolution(loo.fit.obs),
                offsets=-np.log(stated),
                weights=weights[channels][known],
            ).select(designs, least_probability)
            if not selection.probabilities:
                continue
            logs = np.zeros(obs.targets.shape) if logs is None else logs
            logs[channels] = _log_factors(selection, groups, obs, channels)
            smooth = smooth or any(name != "pooling" for name in selection.coefficients)
            deviance += selection.deviance
            likely += [
                name for name, probability in selection.probabilities.items() if probability > 0.5
            ]
        values = None if logs is None else np.exp(logs)
        passes_left = max(self.passes_left - 1, 0)
        return VarianceFunction(
            values, tuple(dict.fromkeys(likely)), smooth, passes_left, deviance, self.loo_before
        )

    def proposals(
        self,
        fit: Fit,
        obs: Observations,
        loo: LeaveOneOut | None,
        noise: "NoiseModel",
        solve: Solve,
    ) -> Iterator[Proposal]:
        """Yield a start in which the noise varies smoothly, if the residuals suggest that."""
        if loo is None or self.smooth or not fit.resolved:
            return
        term = replace(self, passes_left=_PASSES, loo_before=loo)
        start = replace(noise, variance_function=term)
        if term.updated(loo, start, start).smooth:
            other = start.updated(loo)
            yield Proposal(
                "a variance function", other, lambda: fit.reweighted(other.weighted(obs))
            )

    def findings(self, fit: Fit, domain: Domain) -> list[Finding]:
        """Return a finding for each group that is more likely than not."""
        return [finding("variance_function", _MESSAGES[name], term=name) for name in self.groups]


def _log_factors(
    selection: Selection, groups: dict[str, Regressors], obs: Observations, channels: slice
) -> Array:
    """Return the (channels, n) logs of the factors that the selected groups give."""
    parts = {
        name: _evaluate(groups[name], coefficients, obs.U.shape[1])
        for name, coefficients in selection.coefficients.items()
    }
    pooling = parts.pop("pooling", 0.0)
    varying = np.clip(sum(parts.values()), -_MOST_LOG_CHANGE, _MOST_LOG_CHANGE)
    if parts and any(g.absolute and g.channels == channels for g in obs.groups):
        # Absolute errors are never narrowed.
        varying = np.maximum(varying + selection.intercept, 0.0)
        varying -= varying.min()
    return pooling + varying


def _evaluate(regressors: Regressors, coefficients: Array, n: int) -> Array:
    """Return a group's (channels, n) part in the log variance."""
    starts = range(0, n, _ROWS_AT_ONCE)
    chunks = (np.arange(start, min(start + _ROWS_AT_ONCE, n)) for start in starts)
    return np.hstack([regressors(rows) @ coefficients for rows in chunks])


def _regressors(loo: LeaveOneOut, channels: slice, with_smooth: bool) -> dict[str, Regressors]:
    """Return, by name, the groups of regressors that apply to the slopes or to the value."""
    fit, obs, sample = loo.fit, loo.obs, loo.rows[loo.sampled]
    precisions = obs.precisions(sample)[channels]
    count, known = len(precisions), precisions > 0
    groups: dict[str, Regressors] = {}
    # Pooling can change something only if the stated variances differ between points.
    if any(row.any() and np.ptp(row[row > 0]) > ROUNDING * row.max() for row in precisions):
        groups["pooling"] = partial(_pooling, obs, channels, sample)
    if not with_smooth or not known.any():
        return groups
    mean_square = np.mean(fit.fitted[channels, sample] ** 2, axis=1, keepdims=True) + 1e-300

    def slope(rows: Index) -> Array:
        relative = fit.fitted[channels, rows] ** 2 / mean_square
        logs = np.log(np.add.outer(np.square(_SLOPE_FLOORS), relative))
        return np.moveaxis(_SLOPE_POWER * logs, 0, -1)

    def place(rows: Index) -> Array:
        basis = _smooth_basis(obs.U[:, rows], obs.periodic)
        return np.broadcast_to(basis, (count, *basis.shape))

    def component(rows: Index) -> Array:
        return np.broadcast_to((np.eye(count) - 1 / count)[:, None], (count, len(rows), count))

    if channels == obs.kinds[0]:
        groups["slope"] = slope
    if np.count_nonzero(known) > _FEWEST_RESIDUALS / 4 * place(sample[:1]).shape[2]:
        groups["place"] = place
    if count > 1 and obs.main_group.level != "unknown":
        groups["component"] = component
    return groups


def _pooling(obs: Observations, channels: slice, sample: Index, rows: Index) -> Array:
    """Return the (channels, rows, 1) log of the mean stated variance nearby over a point's own."""
    if obs.lattice is not None and len(sample) < obs.U.shape[1]:
        return _pooled_pixels(obs, channels)[:, rows, None]
    known = _pooled_samples.setdefault(obs, {})
    if not np.array_equal(rows, sample):
        return _pooled_ratios(obs, channels, sample, rows)
    if channels.start not in known:
        known[channels.start] = _pooled_ratios(obs, channels, sample, rows)
    return known[channels.start]


def _pooled_pixels(obs: Observations, channels: slice) -> Array:
    """Return the (channels, n) result of `_pooling` among the adjoining pixels of a grid."""
    known, lattice = _pooled_grids.setdefault(obs, {}), obs.lattice
    assert lattice is not None
    if channels.start not in known:
        logs = []
        for own in obs.precisions(slice(None))[channels]:
            variances = np.divide(1, own, out=np.zeros(len(own)), where=own > 0)
            total, count = (lattice.local_sums(x, _POOLED_SIDE) for x in (variances, own > 0))
            logs.append(np.log(np.where(own > 0, own * total / np.maximum(count, 1), 1.0)))
        known[channels.start] = np.array(logs)
    return known[channels.start]


def _pooled_ratios(obs: Observations, channels: slice, sample: Index, rows: Index) -> Array:
    """Compute the result of `_pooling` from the nearest points of `sample`, without a cache."""
    near, kernel = pooling_weights(
        obs.U[:, sample], obs.periodic, obs.U[:, rows], _POOLED_POINTS, power=4
    )
    theirs, own = obs.precisions(sample)[channels], obs.precisions(rows)[channels]
    variances = np.divide(1, theirs, out=np.zeros(theirs.shape), where=theirs > 0)
    total, weight = (np.sum(x[:, near] * kernel, axis=2) for x in (variances, theirs > 0))
    ratios = own * total / np.maximum(weight, 1e-300)
    return np.log(np.where(ratios > 0, ratios, 1.0))[..., None]


def _smooth_basis(U: Array, periodic: Mask) -> Array:
    """Return the (n, functions) regressors of the "place" group at (D, n) points.

    They are Legendre polynomials along each axis, or sines and cosines along a periodic one, and on
    up to three axes the products of pairs. Each is divided by its order, so that the prior favours
    the smoother ones.
    """
    D = len(U)
    degree = _DEGREE if D <= 3 else 2
    per_axis = []
    for u, is_periodic in zip(U, periodic, strict=True):
        if is_periodic:
            frequencies = np.arange(1, degree)
            waves = np.exp(2j * np.pi * np.outer(frequencies, u))
            per_axis.append(
                list(zip(np.tile(frequencies, 2) + 0.5, [*waves.real, *waves.imag], strict=True))
            )
        else:
            per_axis.append(list(enumerate(legvander(2 * u - 1, degree).T))[1:])
    columns = [f / order for functions in per_axis for order, f in functions]
    for first, second in combinations(per_axis if D <= 3 else [], 2):
        pairs = product(first, second)
        columns += [f * g / (a + b) * 2 for (a, f), (b, g) in pairs if a + b <= degree]
    return np.transpose(columns)
