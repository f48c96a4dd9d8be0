"""Print the table of slope maps: ``python -m benchmarks.grids``."""

import json
import subprocess
import sys
import warnings

import numpy as np
from matplotlib.cbook import get_sample_data
from scipy import ndimage

from sklearn_gradspline import GradientSplineRegressor, integrate_grid
from sklearn_gradspline.exceptions import NoiseWarning
from tests import hard, real_data

from .large import peak_bytes
from .speed import timed
from .table import head, row


def compare(name, height, exact, variances, mask=None):
    """Add noise, and set `fit` on a table of the pixels beside the peer on the images."""
    rng, whole = np.random.default_rng(0), np.ones(height.shape, bool)
    slopes, there = rng.normal(exact, np.sqrt(variances)), whole if mask is None else mask
    X, grads = np.argwhere(there) * 1.0, slopes[:, there].T.copy()
    cov = variances[there] if np.ndim(variances) else None
    repeats = 3 if height.size < 2e6 and mask is None else 1
    ours, model = timed(lambda: GradientSplineRegressor().fit(X, grads, cov), repeats)
    if mask is None:
        theirs, peer = timed(lambda: hard.cosine_transform(slopes).ravel(), 5)
    else:
        theirs, peer = timed(lambda: hard.southwell(slopes, mask, variances), 1)
    errors, (value, _) = timed(lambda: model.predict(X, return_std=True), 1)
    a, b = rng.integers(len(X), size=(2, 300))
    change, std = model.predict_difference(X[a], X[b], return_std=True)
    truth = height[there]
    rms, peer_rms = np.std(value - truth), np.std(peer - truth)
    row(
        name,
        "transform" if mask is None else "Southwell",
        f"{rms:.3g} ({rms / peer_rms:.3f})",
        f"{ours:.2f} s ({ours / theirs:.2g})",
        f"{errors / ours:.1f}",
        f"{np.mean(np.abs(change - truth[b] + truth[a]) <= 1.96 * std):.0%}",
    )


def maps():
    head(
        "Surface",
        "Peer",
        "RMS (over the peer's)",
        "Fit (over the peer's)",
        "Error map, in fits",
        "Coverage",
    )
    rng = np.random.default_rng(0)
    fronts = {side: hard.wavefront(rng, side) for side in (256, 512, 1024, 2048)}
    for side, front in fronts.items():
        compare(f"Wavefront, {side}²", *front, 0.09)
    terrain = get_sample_data("jacksboro_fault_dem.npz")["elevation"] * 1.0
    compare("Terrain, 344 × 403", terrain, np.array(np.gradient(terrain)), 0.25)
    compare("Smooth hill, 1024²", *hard.hill(1024), 1.0)
    volume = ndimage.gaussian_filter(rng.normal(size=(128,) * 3), 1.5) * 100
    compare("Volume, 128³", volume, np.array(np.gradient(volume)), 0.09)
    for side in (512, 1024):
        compare(f"Wavefront in a ring, {side}²", *fronts[side], 0.09, hard.pupil(side))
    uneven = 0.09 * np.exp(hard.blurred_noise(rng, (512, 512), 10))
    compare("Wavefront, unequal errors, 512²", *fronts[512], uneven, uneven > 0)
    height, slopes, mask = hard.dome(64)
    compare("Hemisphere, 64²", height, slopes, 1e-6, mask)
    compare("Ramp with sheer sides, 128²", *hard.cliff(128), 1e-4, np.ones((128, 128), bool))


def others():
    head("Work", "Measured")
    if real_data.EABF.is_dir():
        data = real_data.read_colvars(real_data.EABF / "eabf2dpbc.czar.grad")
        ours = timed(lambda: real_data.fitted(data))[0]
        theirs = timed(lambda: hard.southwell(np.ones((2, 180, 180)), np.ones((180, 180), bool)))[0]
        row(
            "`eabf_2d`, periodic 180²", f"{ours:.2f} s, {ours / theirs:.1f} times Southwell's solve"
        )
    command = [sys.executable, "-m", "benchmarks.grids", "4096"]
    run = json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)
    row("`integrate_grid`, 4096²", f"{run['seconds']:.0f} s, peak {run['peak'] / 2**30:.1f} GiB")


def largest(side):
    rng = np.random.default_rng(0)
    slopes = np.gradient(ndimage.gaussian_filter(rng.normal(size=(side, side)), 1.0))
    slopes = [rng.normal(slope, 0.05) for slope in slopes]
    return {"seconds": timed(lambda: integrate_grid(slopes), 1)[0], "peak": peak_bytes()}


if __name__ == "__main__":
    warnings.simplefilter("ignore", NoiseWarning)
    if sys.argv[1:]:
        print(json.dumps(largest(int(sys.argv[1]))))
    else:
        others()  # first, since a child starts with its parent's peak memory
        maps()
