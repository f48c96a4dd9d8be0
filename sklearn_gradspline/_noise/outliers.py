"""The noise term for outliers: each point is weighted by the probability that it is no gross error.

A point with the outlier probability p, from the mixture in `outlier_mixture.py`, has the weight

    w = (1 - p) + p min(noise variance / its mean squared residual, 1).

Good points keep their whole weight, so among them the fit is plain least squares, which skewed
noise does not bias. There are two *kinds* of observation: the slopes of a point are judged
together, and its value on its own. A *channel* is one component of the slope, or the value. `loo`
holds the leave-one-out residuals, and the *criterion* is -2 log of the posterior probability.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np

from .._observations.observations import Observations
from .._runtime.findings import DOUBTFUL, Finding, finding
from .._solvers.protocol import Fit, resolution
from .._typing import Array, Index, Mask
from .front import on_a_front
from .leave_one_out import LeaveOneOut
from .neighbourhood import nearby_residuals
from .outlier_mixture import LEFT_OUT, NEGLIGIBLE, Mixture
from .outlier_starts import other_outliers
from .screening import screen
from .term import PROHIBITIVE_PENALTY, NoiseTerm, Proposal, Solve

if TYPE_CHECKING:
    from .model import NoiseModel

# The limits in this file are heuristics, unless they are said to be tuned.

# A prediction that rests on the prior alone has heavy tails, so its variance is multiplied by 1
# plus this. It is tuned on simulated surfaces with sharp features.
_PRIOR_VARIANCE_INFLATION = 15.0
# Before the first fit, a point is left out if it lies this many local standard deviations from its
# neighbours' median.
_SCREENING_SPREADS = 6.0
# The same limit before a fit on finer nodes. It is lower, since the local spread may then consist
# of rapid variation that the coarse fit missed.
_SCREENING_SPREADS_IF_FINER = 2.5
# The fit is repeated if any weight changes by more than this.
_WEIGHT_TOLERANCE = 0.1
# The fit is also repeated if any weight falls tenfold, unless it was already below this.
_TINY_WEIGHT = 1e-4
# The fit is also repeated if a pseudo-observation would move by more than this, as a squared
# distance in standard deviations of its noise.
_STALE_CHI2 = 4.0
# Such moves are ignored while they add less than this share to the χ² of all observations.
_STALE_SHARE = 0.002
# The smallest weight that any solver accepts is so small that an outlier with it has no pull.
_WEIGHT_WITHOUT_PULL = Fit.least_weight
# Replacing one point's Gaussian density by the mixture's lowers the criterion by at most this. A
# larger drop means that the fit gave the point too much weight. Its neighbours' residuals are then
# large as well, and the same lack of fit would be subtracted many times over.
_MOST_DEVIANCE_DROP = 8.0
# A point with less weight than this is more likely than not to be an outlier.
_LIKELY = 0.5
# The finding lists at most this many rows.
_MOST_LISTED = 8
# If more than this share of the points are outliers, they may belong to a second data set, so the
# finding is doubtful.
_MOST_SHARE = 0.15


def outliers_finding(outliers: Mask) -> list[Finding]:
    """Return a finding that lists the points in the (n,) mask, or an empty list if it has none."""
    rows = np.flatnonzero(outliers)
    if not len(rows):
        return []
    listed = ", ".join(map(str, rows[:_MOST_LISTED])) + ", ..." * (len(rows) > _MOST_LISTED)
    message = (
        f"Outliers were left out: {len(rows)} of {len(outliers)} points "
        f"(outliers_; rows {listed}). "
        "Each lies far from what the other points predict, so check it for a mistake."
    )
    found = finding("outliers", message, count=len(rows))
    if len(rows) <= _MOST_SHARE * len(outliers):
        return [found]
    advice = (
        "So many points contradict the rest that they may be a second data set. Check that all "
        "points belong to one surface."
    )
    return [found._replace(severity=DOUBTFUL, message=f"{message} {advice}")]


def _residual_variances(
    loo: LeaveOneOut, channels: slice, variances: Array, floors: Array, old_weights: Array
) -> tuple[Array, float]:
    """Return the (channels, rows) variances by which one kind's residuals are standardised.

    The second result is a lower bound on the variance of the standardised residuals.
    """
    known = loo.known[channels]
    predicted = loo.prediction_variances[channels]
    least = resolution(loo.fit.obs)
    # Where the prediction is far less certain than the measurement, a residual tests the prior on
    # the surface, which is less reliable than the model of the noise.
    prior_share = (predicted / (predicted + variances[channels])) ** 3
    inflation = 1 + _PRIOR_VARIANCE_INFLATION * prior_share * (old_weights > LEFT_OUT)
    total = variances[channels] + predicted * inflation + least
    # The share of the variance that is not noise cannot be scaled down by small residuals.
    not_noise = np.median((prior_share + least / total)[known]) if known.any() else 1.0
    return total, min(max(floors[channels].max(), not_noise), 1.0)


def _mixture_deviance(
    loo: LeaveOneOut,
    channels: slice,
    mixture: Mixture,
    squares: Array,
    total: Array,
    old_weights: Array,
) -> float:
    """Return the change in -2 log likelihood if down-weighted points get the mixture's density.

    The fit gave each of them a Gaussian density with an inflated variance. `squares` are the
    points' sums of squared residuals, standardised by the (channels, rows) variances `total`.
    """
    reweighted = old_weights < 1
    if not reweighted.any():
        return 0.0
    known = loo.known[channels]
    used = (loo.variances + loo.prediction_variances)[channels]
    ratios = np.divide(used, total, out=np.ones(used.shape), where=known)
    gaussian = np.log(2 * np.pi * ratios) * known + loo.working_residuals[channels] ** 2 / used
    change = -2 * mixture.log_density(squares, 1 - old_weights) - gaussian.sum(axis=0)
    return float(np.maximum(change[reweighted], -_MOST_DEVIANCE_DROP).sum())


def _are_stale(moves: Array, n_observations: int) -> bool:
    """Return whether pseudo-observations would move enough for another fit.

    `moves` are squared distances in standard deviations. A few are lost in the noise of a large
    map, unless one exceeds the largest noise that is to be expected there, which is 2 log n.
    """
    largest = np.max(moves, initial=0.0)
    are_lost = moves.sum() < _STALE_SHARE * n_observations and largest < 2 * np.log(n_observations)
    return bool(largest > _STALE_CHI2 and not are_lost)


def _no_rows() -> Index:
    return np.zeros(0, dtype=np.intp)


@dataclass(frozen=True, eq=False)
class Outliers(NoiseTerm):
    """The outlier weights. They are stored only for `rows`, and are 1 at all other points."""

    #: The sorted rows that are down-weighted, or at which `nearby` has to be remembered.
    rows: Index = field(default_factory=_no_rows)
    weights: Array = field(default_factory=lambda: np.ones((1, 0)))  #: (kinds, rows)
    #: (kinds, rows): the size of the neighbours' standardised residuals, less what the point itself
    #: causes. It is NaN where it has not been computed.
    nearby: Array = field(default_factory=lambda: np.zeros((1, 0)))
    #: (channels, rows): what the other points predict.
    predicted: Array = field(default_factory=lambda: np.zeros((1, 0)))
    least_weight: float = 1.0  #: The smallest weight that the solver accepts for a slope.
    trusted: Index = field(default_factory=_no_rows)  #: Rows that are never outliers.
    #: Whether the weights came from a robust start. A second one would only remove more points of
    #: any real feature.
    started_robustly: bool = False
    deviance: float = 0.0

    @classmethod
    def screened(
        cls, obs: Observations, least_weight: float, threshold: float = _SCREENING_SPREADS
    ) -> "Outliers":
        """Return the term for a first fit, with the points that Hampel's rule flags left out.

        They get the weight 0, and their neighbours' median as their prediction.
        """
        found = [screen(obs, channels, threshold) for channels in obs.kinds]
        rows = np.unique(np.concatenate([suspects for suspects, _ in found]))
        weights, predicted = np.ones((len(found), len(rows))), obs.targets[:, rows]
        for kind, (suspects, medians) in enumerate(found):
            places = np.searchsorted(rows, suspects)
            weights[kind, places], predicted[obs.kinds[kind], places] = 0.0, medians
        return cls(rows, weights, np.full(weights.shape, np.nan), predicted, least_weight)

    def channel_weights(self, obs: Observations, rows: Index | None = None) -> Array:
        """Return the (channels, rows) weights at `self.rows`, or at sorted rows including them."""
        rows = self.rows if rows is None else rows
        weights = np.ones((len(obs.targets), len(rows)))
        for kind, channels in enumerate(obs.kinds):
            weights[channels] = self._at(rows, kind)[0]
        return weights

    def working_weights(self, obs: Observations, rows: Index | None = None) -> Array:
        """Return `channel_weights`, raised to the smallest weights that the solver accepts."""
        return np.maximum(self.channel_weights(obs, rows), self._least_weights(obs))

    def _least_weights(self, obs: Observations) -> Array:
        """Return the (channels, 1) smallest weights. All solvers accept a tiny one for a value."""
        least = np.full((len(obs.targets), 1), min(self.least_weight, Fit.least_weight))
        least[obs.kinds[0]] = self.least_weight
        return least

    def left_out(self, obs: Observations) -> tuple[Index, Index]:
        """Return the channels and the rows of the observations that are reported as outliers."""
        channels, places = np.nonzero(self.channel_weights(obs) < LEFT_OUT)
        return channels, self.rows[places]

    def factors(self, obs: Observations) -> Array | None:
        """Return one over the working weights."""
        weights = self.working_weights(obs)
        if not np.any(weights < 1):
            return None
        factors = np.ones(obs.targets.shape)
        factors[:, self.rows] = 1 / weights
        return factors

    def with_pseudo_observations(self, obs: Observations) -> Observations:
        """Replace the outliers that have less weight than the solver accepts."""
        if not np.any(self.weights < self.least_weight):
            return obs
        targets = obs.targets.copy()
        targets[:, self.rows] = self.working_targets(obs, self.rows)
        return replace(obs, targets=targets)

    def working_targets(self, obs: Observations, rows: Index) -> Array:
        """Return the (channels, rows) targets to fit, at sorted rows that hold `self.rows`.

        A weight w below w_min is raised to that, and y becomes the pseudo-observation
        ŷ + (w / w_min) (y - ŷ), with ŷ the leave-one-out prediction. That pulls on the fit as the
        outlier would. If w_min is tiny, so is any pull, and the root of the ratio is used instead,
        which gives the outlier's χ² term.
        """
        targets = obs.targets[:, rows]
        if len(self.rows):
            least = self._least_weights(obs)
            ratios = np.minimum(self.channel_weights(obs) / least, 1.0)
            kept = np.where(least > _WEIGHT_WITHOUT_PULL, ratios, np.sqrt(ratios))
            places = np.searchsorted(rows, self.rows)
            targets[:, places] = kept * targets[:, places] + (1 - kept) * self.predicted
        return targets

    def for_finer_fit(self, loo: LeaveOneOut) -> "Outliers":
        """Return the term for a fit on finer nodes, in which each point is left out or not.

        Points that are left out stay so, and those that a stricter screening flags join them. All
        others get their full weight.
        """
        more = Outliers.screened(loo.obs, self.least_weight, _SCREENING_SPREADS_IF_FINER)
        rows = np.union1d(self.rows, more.rows)
        own, theirs = (term.by_kind(loo.obs, rows)[0] for term in (self, more))
        predicted = loo.obs.targets[:, rows]
        for term in (term for term in (more, self) if len(term.rows)):
            predicted[:, np.searchsorted(rows, term.rows)] = term.predicted
        weights = np.where(own < LEFT_OUT, own, theirs)
        nearby = np.full(weights.shape, np.nan)
        return replace(self, rows=rows, weights=weights, nearby=nearby, predicted=predicted)

    def close_to(self, other: "Outliers", loo: LeaveOneOut) -> bool:
        """Return whether other weights would give about the fit that these gave."""
        obs, rows = loo.obs, np.union1d(self.rows, other.rows)
        if not len(rows):
            return True
        old, new = (term.working_weights(obs, rows) for term in (self, other))
        if np.any((np.abs(old - new) > _WEIGHT_TOLERANCE) | (old > 10 * new + _TINY_WEIGHT)):
            return False
        # A point that has been cleared must not be reported, however little it matters to the fit.
        before, after = (term.channel_weights(obs, rows) for term in (self, other))
        if np.any((before < LEFT_OUT) & (after == 1)):
            return False
        shifts = other.working_targets(obs, rows) - self.working_targets(obs, rows)
        precisions = loo.fit.obs.precisions(rows, loo.fit.scales)
        return not _are_stale(precisions * shifts**2, obs.count)

    def front(self, loo: LeaveOneOut) -> Index:
        """Return the places in `loo` of any outliers that lie on a thin, steep front."""
        return on_a_front(loo, np.searchsorted(loo.rows, self.rows[self.weights[0] < LEFT_OUT]))

    def penalty(self, fit: Fit, loo: LeaveOneOut | None, noise: "NoiseModel") -> float:
        """Penalise outliers that lie on a front, since omitting it may fit the rest far better."""
        if loo is None or not fit.has_full_likelihood or not len(self.front(loo)):
            return 0.0
        return PROHIBITIVE_PENALTY * loo.obs.count

    def hypothesis(self, fit: Fit) -> list[int]:
        """Return `likely_rows`."""
        return self.likely_rows()

    def likely_rows(self) -> list[int]:
        """Return the rows that are more likely than not to be outliers."""
        return self.rows[self.weights.min(axis=0) < _LIKELY].tolist()

    def updated(self, loo: LeaveOneOut, before: "NoiseModel", now: "NoiseModel") -> "Outliers":
        """Estimate each point's weight from its leave-one-out residuals."""
        variances = before.inlier_variances(loo)
        # Absolute errors are never narrowed, which puts a floor under the scale of the residuals.
        floors = loo.obs.per_channel([group.absolute for group in loo.obs.groups])
        floors /= before.autocorrelation.long_run_dispersions(loo)
        floors[loo.obs.kinds[0]] *= before.autocorrelation.inflation
        judged = [
            self._update_kind(kind, loo, variances, floors) for kind in range(len(loo.obs.kinds))
        ]
        weights, nearby, deviances = map(np.array, zip(*judged, strict=True))
        return replace(self.with_weights(loo, weights, nearby), deviance=float(deviances.sum()))

    def _update_kind(
        self, kind: int, loo: LeaveOneOut, variances: Array, floors: Array
    ) -> tuple[Array, Array, float]:
        """Return the weights and `nearby` at `loo.rows`, and the deviance, for one kind.

        `variances` are the (channels, rows) noise variances without outlier weights. `floors` are
        the (channels,) lower bounds on the variance of the standardised residuals.
        """
        channels = loo.obs.kinds[kind]
        old_weights, nearby = self._at(loo.rows, kind)
        total, floor = _residual_variances(loo, channels, variances, floors, old_weights)

        counts = loo.known[channels].sum(axis=0)
        squares = np.sum(loo.residuals[channels] ** 2 / total, axis=0)
        points_per_sample = loo.obs.U.shape[1] / np.count_nonzero(loo.sampled)
        mixture = Mixture.of(squares, counts, loo.sampled, points_per_sample, floor)
        probabilities = mixture.probabilities(squares)
        flagged = np.flatnonzero(probabilities > NEGLIGIBLE)
        if flagged.size:
            # Large residuals among the neighbours point to lack of fit, and not to an outlier.
            left_out = loo.rows[old_weights < LEFT_OUT]
            around = nearby_residuals(loo, channels, variances, flagged, left_out)
            around /= np.sqrt(mixture.scale)
            # A point shifts the fit at its neighbours too, by less than the shift at the point.
            own_shift = loo.leverages[channels].max(axis=0) * np.sqrt(squares / mixture.scale)
            beyond = np.maximum(around - own_shift[flagged], 0.0)
            nearby[flagged] = np.fmax(beyond, np.minimum(nearby[flagged], around))
            probabilities = mixture.probabilities(squares, np.nan_to_num(nearby))
        probabilities[(probabilities < NEGLIGIBLE) | np.isin(loo.rows, self.trusted)] = 0.0
        # An outlier's variance is taken to be its own squared residual.
        as_outlier = np.minimum(mixture.scale * counts / np.maximum(squares, 1e-300), 1.0)
        weights = 1 - probabilities + probabilities * as_outlier
        deviance = _mixture_deviance(loo, channels, mixture, squares, total, old_weights)
        return weights, nearby, deviance

    def proposals(
        self,
        fit: Fit,
        obs: Observations,
        loo: LeaveOneOut | None,
        noise: "NoiseModel",
        solve: Solve,
    ) -> Iterator[Proposal]:
        """Yield starts with other sets of outliers, if the criterion can choose among them."""
        if loo is not None and fit.has_full_likelihood:
            yield from other_outliers(loo, noise, solve)

    def for_less_noise(self, factor: float) -> "Outliers":
        """Return the term whose outliers keep their variances as the noise's falls by `factor`."""
        weights = np.where(self.weights < _LIKELY, self.weights / factor, self.weights)
        return replace(self, weights=weights)

    def with_trusted(self, rows: Index) -> "Outliers":
        """Return the term in which these rows have their full weight, and keep it in updates."""
        weights = np.where(np.isin(self.rows, rows), 1.0, self.weights)
        return replace(self, weights=weights, trusted=np.union1d(self.trusted, rows))

    def with_weights(
        self, loo: LeaveOneOut, weights: Array, nearby: Array | None = None
    ) -> "Outliers":
        """Return the term with other (kinds, rows) weights at the rows of `loo`."""
        nearby = np.full(weights.shape, np.nan) if nearby is None else nearby
        noted = np.any((weights < 1) | (nearby > 0), axis=0)
        rows = loo.rows[noted]
        return replace(
            self,
            rows=rows,
            weights=weights[:, noted],
            nearby=nearby[:, noted],
            predicted=loo.fit.obs.targets[:, rows] - loo.working_residuals[:, noted],
            least_weight=loo.fit.least_weight,
        )

    def by_kind(self, obs: Observations, rows: Index) -> tuple[Array, Array]:
        """Return the (kinds, rows) weights and `nearby` at sorted rows that hold `self.rows`."""
        weights, nearby = np.swapaxes([self._at(rows, k) for k in range(len(obs.kinds))], 0, 1)
        return weights, nearby

    def _at(self, rows: Index, kind: int) -> tuple[Array, Array]:
        """Return the weights and `nearby` at sorted rows, among which are all of `self.rows`."""
        weights, nearby = np.ones(len(rows)), np.full(len(rows), np.nan)
        if len(self.rows):
            places = np.searchsorted(rows, self.rows)
            weights[places], nearby[places] = self.weights[kind], self.nearby[kind]
        return weights, nearby
