"""From Monte Carlo series to gradients, covariances and replicas."""

from collections.abc import Iterable
from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import Bunch

from .arrays import as_floats, reject_rows
from .replicas import deviations


def block_jackknife(series: Iterable[ArrayLike], n_blocks: int) -> Bunch:
    """Average Monte Carlo series, with errors that allow for autocorrelation.

    Each series is cut into `n_blocks` equal blocks, which should be much longer than its
    autocorrelation time. The few samples left over are dropped from its start, the part that is
    least equilibrated.

    Parameters
    ----------
    series : sequence of n array-likes of shape (T_i, D), or (T_i,) if D is 1
        The measurements of the gradient at each point, in the order in which they were made.
    n_blocks : int
        The number of blocks, J.

    Returns
    -------
    result : Bunch
        grads : ndarray of shape (n, D)
            The means.
        sample_cov : ndarray of shape (n, D, D)
            Their covariance. It is noisy unless J is about 30 or more: with fewer blocks, give
            `fit` only the replicas, and it will steady the estimate.
        replicas : ndarray of shape (n, D, J)
            The means with one block left out.
    """
    if not isinstance(n_blocks, Integral) or n_blocks < 2:
        raise ValueError(f"n_blocks is {n_blocks!r}. Give an integer of at least 2.")
    means: list[np.ndarray] = []
    for i, entry in enumerate(series):
        samples = as_floats(entry, f"series[{i}]")
        samples = samples[:, None] if samples.ndim == 1 else samples
        if samples.ndim != 2 or (means and samples.shape[1] != len(means[0])):
            raise ValueError(
                f"series[{i}] has shape {samples.shape}. Pass one (T, D) array for each point, "
                "all with the same D."
            )
        if len(samples) < n_blocks:
            raise ValueError(
                f"series[{i}] has {len(samples)} samples, fewer than n_blocks={n_blocks}. Use "
                "fewer blocks or a longer series."
            )
        broken = ~np.isfinite(samples) & ~np.isnan(samples).all(axis=0)
        reject_rows(broken, f"series[{i}]", "is not finite", "Remove that sample")
        blocks = samples[len(samples) % n_blocks :].reshape(n_blocks, -1, samples.shape[1])
        means.append(blocks.mean(axis=1).T)
    if not means:
        raise ValueError("series is empty. Pass one (T, D) array for each point.")
    block_means = np.array(means)
    replicas = (block_means.sum(axis=2, keepdims=True) - block_means) / (n_blocks - 1)
    spread = deviations(replicas, "jackknife")
    cov = spread @ spread.swapaxes(1, 2)
    return Bunch(grads=block_means.mean(axis=2), sample_cov=cov, replicas=replicas)
