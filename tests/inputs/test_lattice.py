"""The geometry of a lattice."""

import numpy as np
import pytest

from sklearn_gradspline._inputs.lattice import find_lattice


@pytest.mark.parametrize("periodic", [False, True])
def test_the_block_around_a_site_against_its_distances(periodic):
    sites = np.argwhere(np.ones((9, 12)))
    lattice = find_lattice(sites.T / [[8], [12 if periodic else 11]], np.array([False, periodic]))
    around, inside = lattice.blocks_around(np.arange(len(sites)), radius=2)
    for site, block, counted in zip(sites, around, inside, strict=True):
        distances = np.abs(sites - site)
        if periodic:
            distances[:, 1] = np.minimum(distances[:, 1], 12 - distances[:, 1])
        assert sorted(block[counted]) == np.flatnonzero(distances.max(axis=1) <= 2).tolist()
