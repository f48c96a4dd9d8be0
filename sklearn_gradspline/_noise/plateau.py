"""Faint wiggles all along a line, whose spectrum is flat as that of autocorrelated noise is.

A spline that resolves a sharp feature follows such wiggles too, and leaves white residuals. So they
are sought in the slopes themselves. In a window of neighbouring points, a local cubic takes up the
smooth signal, and the next orthonormal polynomials measure the power at wavelengths of about a
third of the window. The median over the windows ignores any that hold a feature.
"""

import numpy as np
from numpy.polynomial import legendre
from scipy import stats

from .._typing import Array

# The polynomials up to this degree are signal, and this many more measure the power.
_SIGNAL_DEGREE, _MEASURING = 3, 4
# The line is this many long windows in length. A short window is half of a long one.
_WINDOWS = 8
# A short window must hold this many points, which leaves some to the white noise.
_FEWEST_POINTS = 12
# The windows overlap, so that each point lies in this many.
_OVERLAP = 4
# The next three limits are tuned on simulated lines. The power must exceed that of the white noise
# by this factor in both sizes of window.
_ABOVE_WHITE = 2.5
# Power that rises by more than this factor from the short to the long window is the signal's tail.
_FLAT = 8.0
# Wiggles are faint if they make up less than this share of the slopes' mean square.
_FAINT = 0.04


def faint_plateau(u: Array, slopes: Array, precisions: Array, white: float) -> float | None:
    """Return the long-run variance of faint wiggles, or None if the line has none.

    The (n,) arrays are in any order. Both the result and `white`, the variance of the white noise,
    are relative to one over the precisions.
    """
    length = len(u) // _WINDOWS
    if length < 2 * _FEWEST_POINTS:
        return None
    order = np.argsort(u, kind="stable")
    u, roots = u[order], np.sqrt(precisions[order])
    standardised = roots * slopes[order]
    long, variance = _power_in_windows(u, standardised, roots, length)
    short, _ = _power_in_windows(u, standardised, roots, length // 2)
    flat = min(long, short) > _ABOVE_WHITE * white and long < _FLAT * short
    faint = variance < _FAINT * np.mean(standardised**2)
    if not (flat and faint):
        return None
    # If the log power falls as the squared wavenumber, this is its value for the longest waves.
    return max(long * (long / short) ** (1 / 3), short)


def _power_in_windows(
    u: Array, standardised: Array, roots: Array, length: int
) -> tuple[float, float]:
    """Return the power just beyond a local cubic, and the variance about that cubic."""
    starts = np.linspace(0, len(u) - length, _OVERLAP * len(u) // length).astype(int)
    windows = starts[:, None] + np.arange(length)
    offsets = u[windows] - u[windows[:, :1]]
    scaled = 2 * offsets / (offsets[:, -1:] + 1e-300) - 1
    design = roots[windows, None] * legendre.legvander(scaled, _SIGNAL_DEGREE + _MEASURING)
    squares = np.einsum("wka,wk->wa", np.linalg.qr(design)[0], standardised[windows]) ** 2
    of_signal, beyond = squares[:, :-_MEASURING].sum(axis=1), squares[:, -_MEASURING:].sum(axis=1)
    residual = np.sum(standardised[windows] ** 2, axis=1) - of_signal
    power = np.median(beyond) / stats.chi2.median(_MEASURING)
    return float(power), float(np.median(residual) / (length - _SIGNAL_DEGREE - 1))
