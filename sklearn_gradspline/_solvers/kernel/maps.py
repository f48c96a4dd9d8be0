"""The linear maps from the partials at the points to the observations in units of their noise."""

import numpy as np
from scipy import sparse

from ..._observations.observations import Observations
from ..._spline.matrices import pointwise_matrix
from ..._typing import Array


def to_channels(obs: Observations) -> sparse.csr_array:
    """Return the map from the partials at the points to the channels, both flattened."""
    directions, n = obs.probes.directions, obs.U.shape[1]
    if directions is None:
        return sparse.eye_array(obs.targets.size, format="csr")
    of_values = [sparse.eye_array(n)] * obs.has_values
    return sparse.csr_array(sparse.block_diag([pointwise_matrix(directions), *of_values]))


def whitening(obs: Observations) -> tuple[sparse.csr_array, Array]:
    """Return the map from the channels to the observations in units of their stated noise.

    The second result, of shape (observations, groups), marks the group that each belongs to.
    """
    n, roots = obs.U.shape[1], []
    identity = sparse.eye_array(obs.targets.size, format="csr")
    for group in obs.groups:
        own = identity[group.channels.start * n : group.channels.stop * n]
        root = sparse.csr_array(group.root().matrix().T @ own)
        roots.append(root[abs(root).sum(axis=1) > 0])
    members = np.repeat(np.eye(len(roots)), [root.shape[0] for root in roots], axis=0)
    return sparse.vstack(roots, format="csr"), members
