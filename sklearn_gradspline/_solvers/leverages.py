"""The variances of the fitted observations, where their leverages give them for free."""

from .._observations.observations import Observations
from .._typing import Array


def variances_from_leverages(leverages: Array, obs: Observations, scales: Array) -> Array | None:
    """Return the (channels, n) variances, for the flat leverages of the whitened observations.

    None unless every channel was measured everywhere with an error of its own. Only then does each
    whitened observation stand for one entry.
    """
    independent = all(group.weights.ndim == 2 for group in obs.groups)
    if not independent or len(leverages) != obs.targets.size:
        return None
    precisions = obs.precisions(slice(None), scales)
    return leverages.reshape(precisions.shape) / precisions if precisions.all() else None
