"""The paper's equations, slow and dense, in its node-value form. It shares no code with ours."""

from functools import cached_property, reduce
from math import perm

import numpy as np
from scipy import linalg

NATURAL = {3: ([2], [2]), 4: ([2, 3], [3]), 5: ([3, 4], [3, 4])}


def monomials(t, width, degree, nu):
    """Return the nu-th derivatives by x of 1, t, t², ..., where t = (x - node) / width."""
    t = np.asarray(t, dtype=float)
    return np.array([perm(i, nu) * t ** max(i - nu, 0) / width**nu for i in range(degree + 1)]).T


class Line:
    """Piecewise polynomials on one axis, from the linear equations that join their pieces."""

    def __init__(self, nodes, degree, boundary):
        self.nodes, self.degree, self.widths = np.asarray(nodes), degree, np.diff(nodes)
        cells = len(self.widths)

        def row(cell, t, nu):
            out = np.zeros((cells, degree + 1))
            out[cell] = monomials(t, self.widths[cell], degree, nu) * self.widths.mean() ** nu
            return out.ravel()

        rules = [
            row(c, 1, nu) - row(c + 1, 0, nu) for c in range(cells - 1) for nu in range(degree)
        ]
        if boundary == "periodic":
            rules += [row(cells - 1, 1, nu) - row(0, 0, nu) for nu in range(degree)]
        if boundary == "natural":  # the parameters are the node values
            left, right = NATURAL[degree]
            rules += [row(0, 0, nu) for nu in left] + [row(cells - 1, 1, nu) for nu in right]
            values = [row(c, 0, 0) for c in range(cells)] + [row(cells - 1, 1, 0)]
            basis = np.linalg.inv(values + rules)[:, : cells + 1]
        else:
            basis = linalg.null_space(rules) if rules else np.eye(degree + 1)
        self.pieces = basis.reshape(cells, degree + 1, -1)

    def rows(self, x, nu=0):
        cell = np.clip(np.searchsorted(self.nodes, x, "right") - 1, 0, len(self.widths) - 1)
        t = (x - self.nodes[cell]) / self.widths[cell]
        powers = monomials(t, self.widths[cell], self.degree, nu)
        return np.einsum("mi,mij->mj", powers, self.pieces[cell])

    def integral(self, lower, upper):
        total, powers = 0.0, np.arange(1, self.degree + 2)
        for node, width, piece in zip(self.nodes, self.widths, self.pieces, strict=False):
            a, b = np.clip((np.array([lower, upper]) - node) / width, 0, 1)
            total = total + width * ((b**powers - a**powers) / powers) @ piece
        return total


class Oracle:
    """Least squares with `cov` as (n, D, D) or (n·D, n·D), and S(reference) = 0."""

    def __init__(self, X, grads, cov, nodes, degree=3, boundary="natural", reference=None):
        self.args, self.nodes, self.kinds = (X, grads, cov), nodes, (degree, boundary)
        n, D = X.shape
        kinds = (np.broadcast_to(degree, D), np.broadcast_to(boundary, D))
        self.lines = list(map(Line, nodes, *kinds))
        self.reference = np.array([x[0] for x in nodes] if reference is None else reference)
        self.root = np.linalg.inv(np.linalg.cholesky(cov))
        design = self.whiten(np.stack([self.rows(X, nu) for nu in np.eye(D, dtype=int)], axis=1))
        # Leave out the direction that gradients cannot see.
        self.free = linalg.null_space(self.rows(self.reference[None]))
        self.design = design @ self.free
        target = self.whiten(grads[..., None])[:, 0]
        solution = np.linalg.lstsq(self.design, target, rcond=None)[0]
        self.coef = self.free @ solution
        self.chi2 = np.sum((self.design @ solution - target) ** 2)
        self.dof = n * D - len(solution)

    def whiten(self, array):
        """Map (n, D, k) to (n·D, k) with unit covariance."""
        flat = array if self.root.ndim == 3 else array.reshape(len(self.root), -1)
        return (self.root @ flat).reshape(-1, array.shape[-1])

    def rows(self, X, nu=None):
        nu = np.zeros(X.shape[1], int) if nu is None else nu
        parts = [line.rows(x, order) for line, x, order in zip(self.lines, X.T, nu, strict=True)]
        return reduce(lambda a, b: (a[:, :, None] * b[:, None, :]).reshape(len(X), -1), parts)

    def integral_row(self, box):
        parts = [line.integral(*ends) for line, ends in zip(self.lines, box, strict=True)]
        return reduce(np.kron, parts)[None]

    @cached_property
    def gain(self):
        return self.free @ np.linalg.pinv(self.design)

    def response(self, rows):
        """Return how each row's result depends on each whitened observation."""
        return rows @ self.gain

    def answer(self, rows):
        """Return results and their standard errors."""
        return rows @ self.coef, np.linalg.norm(self.response(rows), axis=1)

    def refits(self, d):
        """Yield the fit with each node of axis d moved by the paper's ε."""
        x = np.asarray(self.nodes[d], dtype=float)
        for shift in np.eye(len(x)) * (x[-1] - x[0]) / len(x) / 10:
            yield Oracle(
                *self.args, [*self.nodes[:d], x + shift, *self.nodes[d + 1 :]], *self.kinds
            )

    def node_values(self):
        grid = np.stack(np.meshgrid(*self.nodes, indexing="ij"), axis=-1).reshape(
            -1, len(self.nodes)
        )
        return self.rows(grid) @ self.coef

    def instability(self, kind):
        def profile(fit):
            if kind == "paper":
                values = fit.node_values()
                return values[1:] - values[0]
            return fit.rows(self.args[0]) @ fit.coef

        f, total = profile(self), 0.0
        for d in range(len(self.nodes)):
            changes = np.array([profile(refit) - f for refit in self.refits(d)])
            total += np.mean(
                np.abs(changes / f) if kind == "paper" else changes.std(axis=1) / f.std()
            )
        return total
