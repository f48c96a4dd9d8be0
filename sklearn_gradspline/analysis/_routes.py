"""Rough routes between two points, for the string method to relax."""

from itertools import product

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from .._typing import Array, Index, Mask
from ._study import LATTICE_AXES, Study

_VALLEY = 5.0  # e-foldings in the cost of a step, from the lowest ground to the pass
_BEAM = 24  # partial staircases that are followed
_LEG_POINTS = 16
_MOST_LEGS = 12  # the axes that move least go together, in one leg


def first_routes(study: Study, ends: Array) -> list[Array]:
    """Return routes of (D, k) points from one end to the other, unwrapped."""
    if len(ends) <= LATTICE_AXES:
        return [_lattice_route(study, ends)]
    step = _shortest(np.diff(ends), study.inner.periodic)
    return [ends[:, :1] + step * [0, 1], *_staircases(study, ends[:, 0], step[:, 0])]


def _staircases(study: Study, start: Array, step: Array) -> list[Array]:
    """Move one axis at a time, either way round a ring, in the orders that stay lowest."""
    order = np.argsort(-np.abs(step))[: np.count_nonzero(step)]
    legs = [[np.diag(step)[d]] for d in order[:_MOST_LEGS]]
    for ways, d in zip(legs, order, strict=False):
        ways += [ways[0] - np.sign(ways[0])] * int(study.inner.periodic[d])
    legs += [[np.diag(step)[order[_MOST_LEGS:]].sum(axis=0)]] * (len(order) > _MOST_LEGS)
    beam = [((-np.inf, 0.0), frozenset[int](), start[:, None])]
    for _ in legs:
        moves = [
            (b, j, way)
            for b in beam
            for j, ways in enumerate(legs)
            if j not in b[1]
            for way in ways
        ]
        shares = np.linspace(0, 1, _LEG_POINTS)
        points = np.hstack([b[2][:, -1:] + np.outer(way, shares) for b, _, way in moves])
        best: dict[frozenset[int], tuple[tuple[float, float], frozenset[int], Array]] = {}
        for (((top, _), done, route), j, way), heights in zip(
            moves, study.heights(points).reshape(len(moves), -1), strict=True
        ):
            new = (
                (max(top, heights.max()), heights[-1]),
                done | {j},
                np.c_[route, route[:, -1] + way],
            )
            best[new[1]] = min(best.get(new[1], new), new, key=lambda each: each[0])
        beam = sorted(best.values(), key=lambda each: each[0])[:_BEAM]
    return [route for _, _, route in beam] if legs else []


def _lattice_route(study: Study, ends: Array) -> Array:
    """Return (D, k) points from one end to the other, unwrapped, over the lowest pass."""
    lines, periodic = study.search_lines(), study.inner.periodic
    heights = study.mean.on_lattice(lines)[..., 0]
    shape, heights = heights.shape, heights.ravel() - heights.min()
    sites = np.array(np.meshgrid(*lines, indexing="ij")).reshape(len(lines), -1)
    first, last = (int(np.argmin(_shortest(sites - u[:, None], periodic, True))) for u in ends.T)
    a, b = lattice_links(shape, periodic)
    tops = np.maximum(heights[a], heights[b])

    def graph(links: Mask | slice, costs: Array) -> sparse.csr_array:
        return sparse.csr_array((costs[links], (a[links], b[links])), shape=(len(heights),) * 2)

    def route(links: sparse.csr_array) -> list[int]:
        before, path = csgraph.dijkstra(links, False, last, return_predecessors=True)[1], [first]
        while path[-1] != last:
            path.append(before[path[-1]])
        return path

    # The way through a minimum spanning tree crosses the lowest pass, but wanders.
    tree = csgraph.minimum_spanning_tree(graph(slice(None), 1 + tops / (tops.max() or 1.0)))
    level = heights[route(tree)].max()
    lengths = _shortest(sites[:, a] - sites[:, b], periodic, True)
    costs = lengths * np.exp(_VALLEY * np.minimum(tops / (level or 1.0), 1.0))
    between = sites[:, route(graph(tops <= level, costs))[1:-1]]
    points = np.column_stack([ends[:, 0], between, ends[:, 1]])
    steps = _shortest(np.diff(points), periodic)
    return np.column_stack([ends[:, 0], ends[:, :1] + np.cumsum(steps, axis=1)])


def _shortest(steps: Array, periodic: Mask, length: bool = False) -> Array:
    steps = steps - periodic[:, None] * np.round(steps)
    return np.linalg.norm(steps, axis=0) if length else steps


def lattice_links(shape: tuple[int, ...], periodic: Mask) -> tuple[Index, Index]:
    """Return the pairs of sites that are next to each other, along one axis or two."""
    D, index = len(shape), np.indices(shape).reshape(len(shape), -1)
    sizes, pairs = np.array(shape)[:, None], []
    for shift in product((-1, 0, 1), repeat=D):
        if shift > (0,) * D and np.count_nonzero(shift) <= 2:
            moved = index + np.array(shift)[:, None]
            inside = np.all(periodic[:, None] | ((moved >= 0) & (moved < sizes)), axis=0)
            target = np.ravel_multi_index(tuple(moved[:, inside] % sizes), shape)
            pairs.append((np.flatnonzero(inside), target))
    # The graph routines of older SciPy releases take only 32-bit indices.
    a, b = (np.concatenate(side).astype(np.int32) for side in zip(*pairs, strict=True))
    return a, b
