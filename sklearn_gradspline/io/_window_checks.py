"""Umbrella windows check their own metadata.

For two windows whose biases differ by ΔU, the mean of ΔU falls from the first to the second by its
variance over kT. That holds for any surface, so it tests the springs, kT and the centres.
"""

import numpy as np
from scipy.sparse import csgraph

from .._inputs.autocorrelation import inefficiency
from .._runtime.warn import warn
from .._typing import Array
from ..exceptions import PoorFitWarning

_FEWEST_PAIRS, _MOST_WINDOWS = 3, 3000
_OFF, _SURE = 1.35, 3.0  # a factor that is reported, and by how many of its errors
_RAGGED = 0.5  # the median miss of a pair, over the median pair, from which centres are blamed
_NEAR = 1.3  # a factor within which a known slip is named
_START = 0.1  # the share of a window within which it may still be settling
_SLIPS = {
    2.0: "That is what a spring constant for k (x - c)², as in AMBER, does: double it, or set "
    "spring='whole' (--spring whole).",
    0.5: "That is what doubling a spring constant that was already for ½ k (x - c)² does.",
    4.184: "That is what kT in kJ/mol beside spring constants in kcal/mol does.",
    1 / 4.184: "That is what kT in kcal/mol beside spring constants in kJ/mol does.",
    (180 / np.pi) ** 2: "That is what spring constants per degree² beside radians do.",
    (np.pi / 180) ** 2: "That is what spring constants per radian² beside degrees do.",
    100.0: "That is what spring constants per Å² beside nm do.",
    0.01: "That is what spring constants per nm² beside Å do.",
}


def shortest(steps: Array, periods: Array) -> Array:
    """Take (..., D) steps the shorter way round, along the axes whose period is not NaN."""
    return steps - np.nan_to_num(periods * np.round(steps / periods))


def about_mean(x: Array, periods: Array) -> Array:
    """Return (T, D) samples less their mean, which on a ring is the circular mean."""
    turns = np.exp(2j * np.pi * x / np.nan_to_num(periods, nan=1.0)).mean(axis=0)
    shifts = shortest(x - np.nan_to_num(periods) * np.angle(turns) / (2 * np.pi), periods)
    return shifts - shifts.mean(axis=0)


def count_unsettled(x: Array, periods: Array) -> int:
    """Count the first samples of a window that are still on their way from the starting structure.

    They lie more than a standard deviation beyond all later ones, so they are no thermal samples.
    """
    start, rest = np.split(about_mean(x, periods), [int(_START * len(x))])
    margin = rest.std(axis=0)
    far = (start < rest.min(axis=0) - margin) | (start > rest.max(axis=0) + margin)
    rows = np.flatnonzero(far.any(axis=1))
    return int(rows[-1]) + 1 if len(rows) and rows[0] == 0 else 0


def check_windows(
    runs: list[Array], centres: Array, springs: Array, kT: float, periods: Array
) -> None:
    """Warn if the windows' means and widths contradict the springs, kT or the centres."""
    if not _FEWEST_PAIRS < len(runs) <= _MOST_WINDOWS:
        return
    gaps = np.sum(shortest(centres[:, None] - centres, periods) ** 2 * springs.mean(axis=0), axis=2)
    pairs = []
    for a, b in zip(
        *csgraph.minimum_spanning_tree(gaps / (gaps.max() or 1.0)).nonzero(), strict=True
    ):
        changes = [
            (
                shortest(runs[i] - centres[b], periods) ** 2 @ springs[b]
                - shortest(runs[i] - centres[a], periods) ** 2 @ springs[a]
            )
            / (2 * kT)
            for i in (a, b)
        ]
        expected = (changes[0].var() + changes[1].var()) / 2
        noise = np.sqrt(sum(x.var() * inefficiency(x[:, None])[0] / len(x) for x in changes))
        pairs += (
            [((changes[0].mean() - changes[1].mean()) / expected, noise / expected)]
            if expected
            else []
        )
    if len(pairs) < _FEWEST_PAIRS:
        return
    ratios, noise = np.transpose(pairs)
    factor = float(np.median(ratios))
    misses = np.abs(ratios - factor)
    if np.median(misses) > _RAGGED * abs(factor) and np.median(misses / noise) > _SURE:
        message = (
            "The windows' means do not follow their centres, so the centres seem to be wrong, or "
            "matched to the wrong time series. Check them, to all their digits."
        )
        warn(PoorFitWarning(message))
        return
    error = 2 * np.median(misses) / np.sqrt(len(ratios))
    if not 1 / _OFF < factor < _OFF and abs(factor - 1) > _SURE * error:
        causes = [cause for slip, cause in _SLIPS.items() if slip / _NEAR < factor < slip * _NEAR]
        message = (
            f"By the windows' widths and means, the spring constants over kT are {factor:.3g} "
            "times what was given. "
        )
        warn(
            PoorFitWarning(
                message
                + " ".join(
                    [*causes, "Check the units of the spring constants, kT and the coordinates."]
                )
            )
        )
