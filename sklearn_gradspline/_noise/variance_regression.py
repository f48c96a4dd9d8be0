"""A regression for the log variance of residuals, with Bayesian selection of groups of regressors.

    residual² ~ (exp(offset + design · β) + prediction variance) × Student's t²

Each group of regressors is in the model with a prior probability, and its coefficients are then
standard normal. β is found by Fisher scoring, the marginal likelihood by Laplace's approximation,
and the groups by forward selection. A group's estimate is multiplied by its posterior probability,
so that it comes in gradually as the evidence grows. `variance_function.py` defines the groups.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from .._typing import Array

# -2 log of the prior odds of each group, tuned on simulated data. Stated variances that jump from
# point to point are more often noisy than true, so pooling them is the likeliest.
_PENALTIES = {"pooling": 5.0, "slope": 12.0, "place": 10.0, "component": 10.0}

# The remaining limits are heuristics.

#: A group whose posterior probability is below this is always left out.
NEGLIGIBLE = 0.03
# A group counts once the standard deviation of its part in the log variance exceeds this, and
# counts fully from twice this. Ignoring a smaller part loses almost no efficiency.
_LEAST_EFFECT = 0.2
# The weight of the pooling group rises from 0 to 1 as its coefficient rises between these values. A
# coefficient of 1 replaces each stated variance by the local mean.
_POOLING_RAMP = (0.5, 0.7)
# The degrees of freedom of Student's t. Its tails keep a single residual from bringing in a group.
_STUDENT_DOF = 8.0
# Fisher scoring takes at most this many steps.
_SCORING_STEPS = 8
# One step of Fisher scoring changes no log variance by more than this.
_LONGEST_STEP = 3.0
# Scoring stops once a step would raise twice the log posterior by less than this.
_TOLERANCE = 0.01
# Log variances are clipped to plus or minus this, so that their exponentials stay finite and
# positive in double precision.
_MOST_LOG_VARIANCE = 600
# The precision of the intercept's prior, which only steadies the steps.
_INTERCEPT_PRECISION = 1e-2


@dataclass(frozen=True, eq=False)
class Selection:
    """The groups of regressors that were selected, and their estimates, by name."""

    probabilities: dict[str, float]
    coefficients: dict[str, Array]  #: Each group's estimates, multiplied by its probability.
    #: The intercept of the log of the mean square, which differs from that of Student's scale.
    intercept: float
    deviance: float  #: What the priors and the Occam factors add to -2 log posterior probability.


@dataclass(frozen=True, eq=False)
class VarianceRegression:
    """The data of the regression, with one entry for each residual."""

    squares: Array  #: The squared leave-one-out residuals.
    prediction_variances: Array  #: The part of each residual's variance that is not noise.
    offsets: Array  #: The logs of the stated variances.
    weights: Array  #: The weight of each residual in the log likelihood.

    def select(self, designs: dict[str, Array], least_probability: float) -> Selection:
        """Add groups by forward selection, and keep those above `least_probability`.

        `designs` holds each group's (residuals, coefficients) regressors.
        """
        design = np.ones((len(self.squares), 1))
        start = np.log(np.median(self.squares / np.exp(self.offsets)) + 1e-300)
        beta, evidence, deviance = self._maximise(design, np.array([start]))
        probabilities: dict[str, float] = {}
        complexity_penalty, remaining = 0.0, dict(designs)
        while remaining:
            scores = self._scores(design, beta)
            gains = {
                name: _approximate_gain(design, beta, columns, scores) - _PENALTIES[name]
                for name, columns in remaining.items()
            }
            name = max(gains, key=gains.__getitem__)
            if expit(gains[name] / 2) < NEGLIGIBLE / 10:
                break
            columns = remaining.pop(name)
            wider = np.hstack([design, columns])
            padded = np.r_[beta, np.zeros(columns.shape[1])]
            new_beta, new_evidence, new_deviance = self._maximise(wider, padded)
            log_odds = (evidence - new_evidence - _PENALTIES[name]) / 2
            probability = float(expit(log_odds) * _relevance(name, columns, new_beta[len(beta) :]))
            if probability > least_probability:
                probabilities[name] = probability
                occam = (new_evidence - new_deviance) - (evidence - deviance)
                complexity_penalty += probability * (occam + _PENALTIES[name])
                design, beta, evidence, deviance = wider, new_beta, new_evidence, new_deviance
        ends = np.cumsum([1, *(designs[name].shape[1] for name in probabilities)])
        parts = zip(probabilities, np.split(beta, ends)[1:], strict=False)
        coefficients = {name: probabilities[name] * part for name, part in parts}
        intercept = beta[0] + np.log(self._mean_square(design, beta) + 1e-300)
        return Selection(probabilities, coefficients, float(intercept), complexity_penalty)

    def _mean_square(self, design: Array, beta: Array) -> float:
        """Return the mean squared standardised residual, weighted by the noise's share in each."""
        variances = np.exp(self.offsets + design @ beta)
        total = variances + self.prediction_variances
        shares = self.weights * variances / total
        return float(shares @ (self.squares / total) / (shares.sum() + 1e-300))

    def _scores(self, design: Array, beta: Array) -> "_Scores":
        """Return the derivatives of the log likelihood by each residual's log variance."""
        log_variances = np.maximum(self.offsets + design @ beta, -_MOST_LOG_VARIANCE)
        variances = np.exp(np.minimum(log_variances, _MOST_LOG_VARIANCE))
        total = variances + self.prediction_variances
        t_squared, share = self.squares / total, variances / total
        nu = _STUDENT_DOF
        score = self.weights * share * (t_squared * (nu + 1) / (nu + t_squared) - 1) / 2
        information = self.weights * share**2 * nu / (nu + 3) / 2
        deviance = self.weights @ (np.log(total) + (nu + 1) * np.log1p(t_squared / nu))
        return _Scores(score, information, float(deviance))

    def _maximise(self, design: Array, beta: Array) -> tuple[Array, float, float]:
        """Return the most probable β, -2 log of the marginal likelihood, and the deviance at β."""
        for _ in range(_SCORING_STEPS):
            scores = self._scores(design, beta)
            gradient, curvature = scores.of_posterior(design, beta)
            step = np.linalg.solve(curvature, gradient)
            if gradient @ step < _TOLERANCE:
                break
            beta = beta + step / max(1.0, np.abs(design @ step).max() / _LONGEST_STEP)
        evidence = scores.deviance + beta[1:] @ beta[1:] + np.linalg.slogdet(curvature)[1]
        return beta, evidence, scores.deviance


class _Scores(NamedTuple):
    """The log likelihood near one set of variances."""

    score: Array  #: Its derivative by each residual's log variance.
    information: Array  #: Its expected curvature along each of those.
    deviance: float

    def of_posterior(self, design: Array, beta: Array) -> tuple[Array, Array]:
        """Return the gradient and the expected curvature of the log posterior of β."""
        gradient, prior = self.score @ design, np.eye(len(beta))
        gradient[1:] -= beta[1:]
        prior[0, 0] = _INTERCEPT_PRECISION
        return gradient, (design.T * self.information) @ design + prior


def _approximate_gain(design: Array, beta: Array, columns: Array, scores: _Scores) -> float:
    """Return twice the log Bayes factor for adding `columns`, from one step of scoring."""
    old = len(beta)
    padded = np.concatenate([beta, np.zeros(columns.shape[1])])
    gradient, curvature = scores.of_posterior(np.hstack([design, columns]), padded)
    occam = np.linalg.slogdet(curvature)[1] - np.linalg.slogdet(curvature[:old, :old])[1]
    return float(gradient @ np.linalg.solve(curvature, gradient) - occam)


def _relevance(name: str, design: Array, coefficients: Array) -> float:
    """Return a factor from 0 to 1 on a group's probability, which is 0 for a negligible effect."""
    relevance = np.std(design @ coefficients) / _LEAST_EFFECT - 1
    if name == "pooling":
        relevance = min(relevance, np.interp(coefficients[0], _POOLING_RAMP, [0, 1]))
    return float(np.clip(relevance, 0, 1))
