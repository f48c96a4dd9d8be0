"""Outliers: each point is weighted by the probability that it is no gross error.

The good points keep their whole weight, so among them the fit is plain least squares, which skewed
noise does not bias. The slopes of a point are judged together, and its value on its own.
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
from .term import NoiseTerm, Proposal, Solve

if TYPE_CHECKING:
    from .model import NoiseModel

# A prediction that rests on the prior alone has heavy tails, for which its variance is multiplied
# by 1 plus this. It is tuned on simulated surfaces with sharp features.
_PRIOR_TAILS = 15.0
# Before any fit, a point is left out if it lies this many local spreads from its neighbours.
_STANDS_OUT = 6.0
# Where the spread may be ripples that a coarse fit has missed, fewer are enough.
_STANDS_OUT_OF_RIPPLES = 2.5
# The fit is repeated if a weight changes by more than this,
_MOVED_WEIGHT = 0.1
# or if it falls tenfold from a weight that was above this,
_TINY_WEIGHT = 1e-4
# or if a pseudo-observation's squared standardised residual exceeds this.
_STALE = 4.0
# One point's exchange of densities lowers the criterion by at most this. More would mean that the
# fit gave the point a weight that it should not have had, and then its neighbours' residuals are
# large as well, and the same misfit would be refunded many times over.
_MOST_REBATE = 8.0

# The penalty on outliers that form a front, for each observation. It exceeds what any fit can gain,
# and the penalty on a spline that swings, which at least has the front. Yet it is finite, so that
# such fits can still be compared.
_PENALTY_OF_FRONT = 100.0

_MOST_LISTED = 8
# More outliers than this share of the points may be a second data set.
_MOST_SHARE = 0.15


def outliers_finding(outliers: Mask) -> list[Finding]:
    """Name the (n,) points that were left out, if there are any."""
    rows = np.flatnonzero(outliers)
    if not len(rows):
        return []
    listed = ", ".join(map(str, rows[:_MOST_LISTED])) + ", ..." * (len(rows) > _MOST_LISTED)
    message = (
        f"Outliers were left out: {len(rows)} of {len(outliers)} points (outliers_; rows {listed})."
    )
    found = finding("outliers", message, count=len(rows))
    if len(rows) <= _MOST_SHARE * len(outliers):
        return [found]
    advice = (
        "So many points contradict the rest that you should check that all belong to one surface."
    )
    return [found._replace(severity=DOUBTFUL, message=f"{message} {advice}")]


def _no_rows() -> Index:
    return np.zeros(0, dtype=np.intp)


@dataclass(frozen=True, eq=False)
class Outliers(NoiseTerm):
    """The weights of the doubtful points. A kind of observation is the slopes, or the value."""

    rows: Index = field(default_factory=_no_rows)
    weights: Array = field(default_factory=lambda: np.ones((1, 0)))  #: (kinds, rows)
    #: (kinds, rows): the size of the neighbours' residuals that is not due to the point itself.
    nearby: Array = field(default_factory=lambda: np.zeros((1, 0)))
    #: (channels, rows): what the other points predict.
    predicted: Array = field(default_factory=lambda: np.zeros((1, 0)))
    least_weight: float = 1.0  #: The smallest that the solver accepts for a slope.
    trusted: Index = field(default_factory=_no_rows)  #: Rows that are never outliers.
    #: Whether these came from a robust start. Another would only eat further into any feature.
    started_robustly: bool = False
    deviance: float = 0.0

    @classmethod
    def screened(
        cls, obs: Observations, least_weight: float, far: float = _STANDS_OUT
    ) -> "Outliers":
        """Return the points that stand out before any fit, replaced by their neighbours' median."""
        found = [screen(obs, channels, far) for channels in obs.kinds]
        rows = np.unique(np.concatenate([suspects for suspects, _ in found]))
        weights, predicted = np.ones((len(found), len(rows))), obs.targets[:, rows]
        for kind, (suspects, medians) in enumerate(found):
            places = np.searchsorted(rows, suspects)
            weights[kind, places], predicted[obs.kinds[kind], places] = 0.0, medians
        return cls(rows, weights, np.full(weights.shape, np.nan), predicted, least_weight)

    def channel_weights(self, obs: Observations, rows: Index | None = None) -> Array:
        """Return the (channels, rows) weights at the doubtful rows, or at rows that hold them."""
        rows = self.rows if rows is None else rows
        weights = np.ones((len(obs.targets), len(rows)))
        for kind, channels in enumerate(obs.kinds):
            weights[channels] = self._at(rows, kind)[0]
        return weights

    def working_weights(self, obs: Observations, rows: Index | None = None) -> Array:
        """Return `channel_weights` as the solver is given them."""
        return np.maximum(self.channel_weights(obs, rows), self._least(obs))

    def _least(self, obs: Observations) -> Array:
        """Return the (channels, 1) smallest weights. Any solver can do without a value."""
        least = np.full((len(obs.targets), 1), min(self.least_weight, Fit.least_weight))
        least[obs.kinds[0]] = self.least_weight
        return least

    def left_out(self, obs: Observations) -> tuple[Index, Index]:
        """Return the channels and the rows of the observations that are reported as outliers."""
        channels, places = np.nonzero(self.channel_weights(obs) < LEFT_OUT)
        return channels, self.rows[places]

    def factors(self, obs: Observations) -> Array | None:
        """Return one over the working weights."""
        if not np.any(self.weights < 1):
            return None
        factors = np.ones(obs.targets.shape)
        factors[:, self.rows] = 1 / self.working_weights(obs)
        return factors

    def with_pseudo_observations(self, obs: Observations) -> Observations:
        """Replace the outliers that have less weight than the solver accepts.

        For a weight w below w_min, use w_min and the pseudo-observation ŷ + √(w / w_min) (y - ŷ),
        with ŷ the leave-one-out prediction. That gives the same χ² term.
        """
        if not np.any(self.weights < self.least_weight):
            return obs
        kept = np.sqrt(np.minimum(self.channel_weights(obs) / self._least(obs), 1.0))
        targets = obs.targets.copy()
        targets[:, self.rows] = kept * targets[:, self.rows] + (1 - kept) * self.predicted
        return replace(obs, targets=targets)

    def for_finer_fit(self, loo: LeaveOneOut) -> "Outliers":
        """Leave out only what is left out already, and what stands out from its neighbours."""
        more = Outliers.screened(loo.obs, self.least_weight, _STANDS_OUT_OF_RIPPLES)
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
        replaced = self.channel_weights(loo.obs, loo.rows) < self._least(loo.obs)
        stale = loo.working_residuals**2 > _STALE * (loo.variances + loo.prediction_variances)
        rows = np.union1d(self.rows, other.rows)
        old, new = (term.channel_weights(loo.obs, rows) for term in (self, other))
        moved = (np.abs(old - new) > _MOVED_WEIGHT) | (old > 10 * new + _TINY_WEIGHT)
        return not (np.any(replaced & stale) or moved.any())

    def front(self, loo: LeaveOneOut) -> Index:
        """Return the places in `loo` of any outliers that lie on a thin, steep front."""
        return on_a_front(loo, np.searchsorted(loo.rows, self.rows[self.weights[0] < LEFT_OUT]))

    def penalty(self, fit: Fit, loo: LeaveOneOut | None, noise: "NoiseModel") -> float:
        """Penalise outliers that lie on a front. Leaving it out may fit the rest far better."""
        if loo is None or not fit.has_full_likelihood or not len(self.front(loo)):
            return 0.0
        return _PENALTY_OF_FRONT * loo.obs.count

    def hypothesis(self, fit: Fit) -> list[int]:
        """Return `likely_rows`."""
        return self.likely_rows()

    def likely_rows(self) -> list[int]:
        """Return the rows that are more likely than not to be outliers."""
        return self.rows[self.weights.min(axis=0) < 0.5].tolist()

    def updated(self, loo: LeaveOneOut, before: "NoiseModel", now: "NoiseModel") -> "Outliers":
        """Judge each point by its leave-one-out residuals."""
        variances = before.inlier_variances(loo)
        # Absolute errors are never narrowed, which puts a floor under the scale of the residuals.
        floors = loo.obs.per_channel([group.absolute for group in loo.obs.groups])
        floors /= before.autocorrelation.long_run_dispersions(loo)
        floors[loo.obs.kinds[0]] *= before.autocorrelation.inflation
        judged = [self._judge(kind, loo, variances, floors) for kind in range(len(loo.obs.kinds))]
        weights, nearby, deviances = map(np.array, zip(*judged, strict=True))
        return replace(self.with_weights(loo, weights, nearby), deviance=float(deviances.sum()))

    def _judge(
        self, kind: int, loo: LeaveOneOut, variances: Array, floors: Array
    ) -> tuple[Array, Array, float]:
        """Return the weights, `nearby` and `deviance` for one kind of observation."""
        channels, least = loo.obs.kinds[kind], resolution(loo.fit.obs)
        old_weights, nearby = self._at(loo.rows, kind)
        known, predicted = loo.known[channels], loo.prediction_variances[channels]
        # Where the prediction is far less sure than the measurement, a residual tests the prior on
        # the surface, which is less to be trusted than the noise.
        by_prior = (predicted / (predicted + variances[channels])) ** 3
        tails = 1 + _PRIOR_TAILS * by_prior * (old_weights > LEFT_OUT)
        total = variances[channels] + predicted * tails + least
        untested = np.median((by_prior + least / total)[known]) if known.any() else 1.0
        floor = min(max(floors[channels].max(), untested), 1.0)

        counts = known.sum(axis=0)
        squares = np.sum(loo.residuals[channels] ** 2 / total, axis=0)
        stands_for = loo.obs.U.shape[1] / np.count_nonzero(loo.sampled)
        mixture = Mixture.of(squares, counts, loo.sampled, stands_for, floor)
        probabilities = mixture.probabilities(squares)
        if (doubtful := np.flatnonzero(probabilities > NEGLIGIBLE)).size:
            left_out = loo.rows[old_weights < LEFT_OUT]
            around = nearby_residuals(loo, channels, variances, doubtful, left_out)
            around /= np.sqrt(mixture.scale)
            # A point that is in the fit drags its neighbours along, by less than it moves itself.
            dragged = loo.leverages[channels].max(axis=0) * np.sqrt(squares / mixture.scale)
            beyond = np.maximum(around - dragged[doubtful], 0.0)
            nearby[doubtful] = np.fmax(beyond, np.minimum(nearby[doubtful], around))
            probabilities = mixture.probabilities(squares, np.nan_to_num(nearby))
        probabilities[(probabilities < NEGLIGIBLE) | np.isin(loo.rows, self.trusted)] = 0.0
        # An outlier's variance is taken to be its own squared residual.
        as_outlier = np.minimum(mixture.scale * counts / np.maximum(squares, 1e-300), 1.0)
        weights = 1 - probabilities + probabilities * as_outlier

        # For the points that had less weight, swap the fit's Gaussian density for the mixture's.
        if not (reweighted := old_weights < 1).any():
            return weights, nearby, 0.0
        used = (loo.variances + loo.prediction_variances)[channels]
        ratios = np.divide(used, total, out=np.ones(used.shape), where=known)
        gaussian = np.log(2 * np.pi * ratios) * known + loo.working_residuals[channels] ** 2 / used
        change = -2 * mixture.log_density(squares, 1 - old_weights) - gaussian.sum(axis=0)
        return weights, nearby, float(np.maximum(change[reweighted], -_MOST_REBATE).sum())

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

    def trusting(self, rows: Index) -> "Outliers":
        """Give some rows their whole weight, for good."""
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
