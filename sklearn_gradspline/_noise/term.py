"""The interface between the fitting loop and each term of the noise model.

The *noise model* multiplies the stated variances by one factor from each *term*. In the order of
updating, the terms are the outlier weights, the variance function, the autocorrelation and the
dispersion. A term is the counterpart of a family in mgcv.

A *candidate* is a converged fit with its noise model. Its *criterion* is its *deviance*, -2 log of
the marginal likelihood, plus its *penalty*, -2 log of its prior odds against the stated errors. The
result of a fit is a weighted average of the candidates whose criteria are near the best.

An argument `loo` holds a fit's leave-one-out residuals and their variances. A *channel* is one
component of the slope, or the value.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, Self

import numpy as np

from .._inputs.domain import Domain
from .._observations.observations import Observations
from .._runtime.findings import Finding
from .._solvers.protocol import Fit
from .._typing import Array
from .leave_one_out import LeaveOneOut

if TYPE_CHECKING:
    from .model import NoiseModel

#: A function that fits weighted observations afresh, with the solver that is in use. If that would
#: take seconds, it keeps the present spline space.
Solve = Callable[[Observations], Fit]
#: A penalty of this much for each observation rules a model out. It exceeds what any fit can gain,
#: and the penalty on a spline that oscillates. Yet it is finite, so that such models can still be
#: compared with each other.
PROHIBITIVE_PENALTY = 100.0


@dataclass(frozen=True, eq=False)
class Proposal:
    """A starting point for another candidate model, derived from a candidate called its parent."""

    description: str  #: Its name in the estimator's table of the candidates that were tried.
    noise: "NoiseModel"
    #: Returns the fit of the observations as `noise` weights them. The proposal does not hold that
    #: fit, so that its memory is freed once the iteration has passed it.
    first_fit: Callable[[], Fit]
    #: False if the start differs so little from a converged candidate that it need not iterate.
    iterates: bool = True
    #: The least and the most by which its deviance may exceed its parent's. It is clipped to that
    #: range. Where two models can mimic each other, their likelihoods depend more on the shapes
    #: that were assumed than on the data, and the clipping keeps both in the average.
    deviance_range: tuple[float, float] = (-np.inf, np.inf)
    #: The least and the most by which its criterion, penalty included, lies below its parent's.
    #: It is clipped to these too.
    least_lead: float = -np.inf
    most_lead: float = np.inf
    #: Returns whether a noise model still differs from the parent's in the way that was proposed.
    #: Once it does not, the iteration stops, since it would only converge to the parent again.
    is_distinct: Callable[["NoiseModel"], bool] | None = None


class NoiseTerm:
    """One factor on the variances of the observations. It is immutable: updates return a copy."""

    #: Whether its proposals start from every candidate near the best, and not only from that one.
    proposes_for_all: ClassVar[bool] = False

    #: The term's part in the candidate's deviance, which is added to the solver's. It replaces the
    #: Gaussian likelihood by that of the term's own distribution, with its parameters integrated
    #: out.
    deviance: float = 0.0

    def factors(self, obs: Observations) -> Array | None:
        """Return the (channels, n or 1) factors on the variances, or None if all are 1."""
        return None

    def penalty(self, fit: Fit, loo: LeaveOneOut | None, noise: "NoiseModel") -> float:
        """Return -2 log of the prior odds of this term against none, if not in `deviance`."""
        return 0.0

    def updated(self, loo: LeaveOneOut, before: "NoiseModel", now: "NoiseModel") -> Self:
        """Estimate the term afresh from a fit that was weighted by `before`.

        In `now`, the terms that come earlier have been updated already.
        """
        return self

    def proposals(
        self,
        fit: Fit,
        obs: Observations,
        loo: LeaveOneOut | None,
        noise: "NoiseModel",
        solve: Solve,
    ) -> Iterator[Proposal]:
        """Yield starting points for models that repeated updates would not reach.

        `loo` is None if the noise is not being estimated.
        """
        yield from ()

    def hypothesis(self, fit: Fit) -> object:
        """Return what tells this term's models apart, such as whether it is active at all.

        Candidates whose terms all return equal results are duplicates, and only one is kept.
        """
        return None

    def findings(self, fit: Fit, domain: Domain) -> list[Finding]:
        """Return the messages that tell the user what the term found."""
        return []
