"""Step 4: iterate a fit and its noise model to convergence.

Each round computes the fit's leave-one-out residuals, estimates the noise model from them, fits
again with the new weights, and refines the spline's nodes. The *deviance* is -2 log of the marginal
likelihood, and the *criterion* is that plus -2 log of the prior odds.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._noise.leave_one_out import LeaveOneOut, leave_one_out
from .._noise.model import NoiseModel
from .._noise.term import PROHIBITIVE_PENALTY, Proposal
from .._observations.observations import Observations
from .._solvers.protocol import Fit
from .candidate import WINDOW, Candidate

# The largest number of rounds, which bounds the cost.
_MOST_ROUNDS = 16
# The noise is updated at most this many times once the nodes have converged, which bounds the cost.
_MOST_NOISE_UPDATES = 4
# Each round with a fit that takes seconds counts as this many updates, as a cost trade-off.
_COSTLY_UPDATE = 2
# In the first round, the deviance is assumed to fall by this much per round. Later rounds use the
# change that was observed. The value is a heuristic.
_ASSUMED_FIRST_GAIN = 30.0


@dataclass(frozen=True, eq=False)
class _Round:
    """A fit, the noise model by which it was weighted, and the one that its residuals suggest."""

    fit: Fit
    noise: NoiseModel
    loo: LeaveOneOut | None
    update: NoiseModel
    deviance: float

    @cached_property
    def noise_penalty(self) -> float:
        """-2 log of the prior odds of `noise`. It is infinite for a model that is ruled out."""
        return self.noise.penalty(self.fit, self.loo)

    @property
    def is_ruled_out(self) -> bool:
        """Whether the penalty exceeds what any fit could gain, as for outliers on a front."""
        return self.noise_penalty >= PROHIBITIVE_PENALTY * self.fit.obs.count

    @property
    def noise_converged(self) -> bool:
        """Whether `update` would give about the same fit as `noise` did."""
        return self.loo is None or self.noise.close_to(self.update, self.loo)

    def returns_to(self, previous: "_Round") -> bool:
        """Return whether `update` would only repeat the round before, on the same spline space."""
        same_space = previous.fit.space is self.fit.space
        return (
            same_space and self.loo is not None and previous.noise.close_to(self.update, self.loo)
        )

    def is_hopeless(self, previous: "_Round | None", to_beat: float) -> bool:
        """Return whether two more rounds like this one would not bring it near `to_beat`."""
        # The solver tunes neither autocorrelated noise nor a variance function. The first estimate
        # of either comes from a fit with other weights, and may be far off.
        is_guess = self.noise.autocorrelation.active or self.noise.variance_function.passes_left
        if previous is None and is_guess and not self.noise_converged:
            return False
        gain = _ASSUMED_FIRST_GAIN if previous is None else abs(previous.deviance - self.deviance)
        return self.deviance - 2 * gain > to_beat + WINDOW

    def as_candidate(self, description: str) -> Candidate:
        """Return the fit and the noise model that weighted it, with their deviance and penalty."""
        deviance = self.deviance
        if not self.noise.autocorrelation.active:
            # The fit assumed independent noise, so Whittle's correction does not apply to it.
            deviance -= self.update.autocorrelation.deviance
        penalty = self.fit.penalty + self.noise_penalty
        return Candidate(description, self.fit, self.noise, self.loo, deviance, penalty)


def converge(
    start: Proposal, obs: Observations, tests_noise: bool, to_beat: float = np.inf
) -> Candidate:
    """Iterate from `start`, and return the candidate that it converges to.

    If `tests_noise` is False, the noise model stays as it is and only the spline is refined. The
    iteration stops early if it is unlikely to come within `WINDOW` of the criterion `to_beat`. If
    it returns to the model that `start` was proposed from, the candidate has an infinite penalty.
    """
    fit, noise = start.first_fit(), start.noise
    nodes_converged = False
    updates_left = _MOST_NOISE_UPDATES
    previous = None
    for rounds_left in reversed(range(_MOST_ROUNDS if start.iterates else 1)):
        loo, update = None, noise
        if tests_noise and not obs.dense:
            loo = leave_one_out(fit, obs, noise.outliers.rows)
            update = noise.updated(loo)
        current = _Round(fit, noise, loo, update, noise.deviance(fit, obs, update))

        if not rounds_left or current.is_hopeless(previous, to_beat):
            break
        if start.is_distinct is not None and not start.is_distinct(update):
            return Candidate(start.description, fit, noise, loo, current.deviance, np.inf)
        if fit.costly and current.is_ruled_out:
            break  # Refining a model that is ruled out seldom saves it, and would take seconds.

        updates_left -= _COSTLY_UPDATE if fit.costly else nodes_converged
        noise_converged = current.noise_converged
        only_noise_moves = nodes_converged and not noise_converged
        if only_noise_moves and previous and (updates_left < 0 or current.returns_to(previous)):
            # The noise model alternates between two states, so the more likely one is taken.
            current = min(previous, current, key=lambda each: each.deviance)
            break
        noise_converged = noise_converged or updates_left < 0
        previous = current

        if not noise_converged:
            noise = update
            fit = fit.reweighted(update.weighted(obs))
        finer = None if noise_converged and nodes_converged else fit.refined()
        if noise_converged and finer is None:
            break
        fit = finer or fit
        nodes_converged = finer is None
    return current.as_candidate(start.description)
