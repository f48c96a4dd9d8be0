"""A quick, untuned fit, for tests that try many versions of the data."""

import numpy as np

from ..._observations.observations import Observations
from ..._spline.space import Space
from ..._typing import Array
from .problem import Problem, Solution
from .tuning import first_guess


def trial_fit(obs: Observations, space: Space, smoothing: float) -> Array:
    """Return the (size,) coefficients of a fit with a fixed, small amount of smoothing."""
    problem = Problem(obs, space)
    return Solution(problem, first_guess(problem, np.full(len(space.axes), smoothing))).coef
