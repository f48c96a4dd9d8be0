"""A regression of the size of residuals, with a choice among groups of regressors.

    residual² ~ (exp(offset + design · β) + prediction variance) × Student's t²

Each group of regressors is in the model with a prior probability, and its coefficients are then
standard normal. Its estimate is multiplied by its posterior probability, so that it comes in
gradually as the evidence grows.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from .._typing import Array

# -2 log of the prior odds of each group, tuned on simulated data. Stated variances that jump from
# point to point are more often noisy than true, so pooling them is the likeliest.
_PENALTIES = {"pooling": 5.0, "slope": 12.0, "place": 10.0, "component": 10.0}
#: A group whose probability is below this is always left out.
NEGLIGIBLE = 0.03
# A group counts once the standard deviation of its part in the log variance exceeds this, and
# counts fully from twice this. A smaller part costs the fit no efficiency to speak of.
_MATTERS = 0.2
# Pooling comes in as its coefficient rises between these. A coefficient of 1 pools fully.
_POOLED = (0.5, 0.7)
# Student's ν. Its tails keep any single residual from bringing in a group.
_TAILS = 8.0
_SCORING_STEPS = 8
# One step of Fisher scoring changes no log variance by more than this.
_LONGEST_STEP = 3.0
# Scoring stops once a step would raise twice the log posterior by less than this.
_TOLERANCE = 0.01
# The precision of the intercept's prior, which only steadies the steps.
_INTERCEPT_PRECISION = 1e-2


@dataclass(frozen=True, eq=False)
class Selection:
    """The groups of regressors that the residuals call for."""

    probabilities: dict[str, float]
    coefficients: dict[str, Array]  #: Each multiplied by its group's probability.
    intercept: float  #: That of the mean square, which differs from Student's scale.
    deviance: float  #: What the prior and Occam's factor add to the criterion.


@dataclass(frozen=True, eq=False)
class VarianceRegression:
    """The data of the regression, with one entry for each residual."""

    squares: Array
    prediction_variances: Array
    offsets: Array
    weights: Array

    def select(self, designs: dict[str, Array], least_probability: float) -> Selection:
        """Add groups of regressors in the order of their evidence."""
        design = np.ones((len(self.squares), 1))
        start = np.log(np.median(self.squares / np.exp(self.offsets)) + 1e-300)
        beta, evidence, deviance = self._maximise(design, np.array([start]))
        probabilities: dict[str, float] = {}
        charge, left = 0.0, dict(designs)
        while left:
            gains = {
                name: self._first_gain(design, beta, more) - _PENALTIES[name]
                for name, more in left.items()
            }
            name = max(gains, key=gains.__getitem__)
            if expit(gains[name] / 2) < NEGLIGIBLE / 10:
                break
            more = left.pop(name)
            wider = np.hstack([design, more])
            padded = np.r_[beta, np.zeros(more.shape[1])]
            new_beta, new_evidence, new_deviance = self._maximise(wider, padded)
            log_odds = (evidence - new_evidence - _PENALTIES[name]) / 2
            probability = float(expit(log_odds) * _relevance(name, more, new_beta[len(beta) :]))
            if probability > least_probability:
                probabilities[name] = probability
                occam = (new_evidence - new_deviance) - (evidence - deviance)
                charge += probability * (occam + _PENALTIES[name])
                design, beta, evidence, deviance = wider, new_beta, new_evidence, new_deviance
        ends = np.cumsum([1, *(designs[name].shape[1] for name in probabilities)])
        parts = zip(probabilities, np.split(beta, ends)[1:], strict=False)
        coefficients = {name: probabilities[name] * part for name, part in parts}
        intercept = beta[0] + np.log(self._mean_square(design, beta) + 1e-300)
        return Selection(probabilities, coefficients, float(intercept), charge)

    def _mean_square(self, design: Array, beta: Array) -> float:
        """Return the mean squared standardised residual, where the noise has a part in it."""
        variances = np.exp(self.offsets + design @ beta)
        total = variances + self.prediction_variances
        shares = self.weights * variances / total
        return float(shares @ (self.squares / total) / (shares.sum() + 1e-300))

    def _derivatives(self, design: Array, beta: Array) -> tuple[Array, Array, float]:
        """Return the gradient and the expected curvature of the log posterior, and the deviance."""
        variances = np.exp(np.minimum(np.maximum(self.offsets + design @ beta, -600), 600))
        total = variances + self.prediction_variances
        t_squared, share = self.squares / total, variances / total
        score = self.weights * share * (t_squared * (_TAILS + 1) / (_TAILS + t_squared) - 1) / 2
        information = self.weights * share**2 * _TAILS / (_TAILS + 3) / 2
        deviance = self.weights @ (np.log(total) + (_TAILS + 1) * np.log1p(t_squared / _TAILS))
        gradient, prior = score @ design, np.eye(len(beta))
        gradient[1:] -= beta[1:]
        prior[0, 0] = _INTERCEPT_PRECISION
        return gradient, (design.T * information) @ design + prior, float(deviance)

    def _first_gain(self, design: Array, beta: Array, more: Array) -> float:
        """Return twice the log Bayes factor of more columns, as one step of scoring predicts it."""
        old = len(beta)
        padded = np.r_[beta, np.zeros(more.shape[1])]
        gradient, curvature, _ = self._derivatives(np.hstack([design, more]), padded)
        occam = np.linalg.slogdet(curvature)[1] - np.linalg.slogdet(curvature[:old, :old])[1]
        return float(gradient @ np.linalg.solve(curvature, gradient) - occam)

    def _maximise(self, design: Array, beta: Array) -> tuple[Array, float, float]:
        """Return the most probable β, -2 log of Laplace's evidence, and the deviance."""
        for _ in range(_SCORING_STEPS):
            gradient, curvature, deviance = self._derivatives(design, beta)
            step = np.linalg.solve(curvature, gradient)
            if gradient @ step < _TOLERANCE:
                break
            beta = beta + step / max(1.0, np.abs(design @ step).max() / _LONGEST_STEP)
        return beta, deviance + beta[1:] @ beta[1:] + np.linalg.slogdet(curvature)[1], deviance


def _relevance(name: str, design: Array, coefficients: Array) -> float:
    """Return from 0 to 1 how far a group's effect is large enough to matter."""
    relevance = np.std(design @ coefficients) / _MATTERS - 1
    if name == "pooling":
        relevance = min(relevance, np.interp(coefficients[0], _POOLED, [0, 1]))
    return float(np.clip(relevance, 0, 1))
