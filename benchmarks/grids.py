"""Print the tables of slope maps: ``python -m benchmarks.grids``."""

import json
import subprocess
import sys
import warnings
from functools import partial

import numpy as np
from matplotlib.cbook import get_sample_data
from scipy import ndimage

from sklearn_gradspline import GradientSplineRegressor, integrate_grid
from sklearn_gradspline.exceptions import GradSplineWarning
from tests import hard, real_data
from tests.objects import solid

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


def objects():
    head("Solid objects", "RMS over Southwell's", "Worse in", "Time over Southwell's", "Seconds")
    for side, count in ((160, 40), (400, 6)):
        errors, times = np.zeros((2, count, 2))
        for seed in range(count):
            height, slopes, mask = solid(seed, side)
            ours = timed(partial(integrate_grid, slopes, mask=mask), 1)
            theirs = timed(partial(hard.southwell, slopes, mask), 1)
            errors[seed] = np.std(ours[1][mask] - height[mask]), np.std(theirs[1] - height[mask])
            times[seed] = ours[0], theirs[0]
        ratios, (ours, theirs) = errors[:, 0] / errors[:, 1], times.mean(axis=0)
        spread = f"{np.median(ratios):.2f} ({ratios.min():.2f} to {ratios.max():.2f})"
        worse = f"{np.sum(ratios > 1)} of {count}"
        row(f"In a frame of {side}²", spread, worse, f"{ours / theirs:.1f}", f"{ours:.2f}")


def extras():
    head("On a wavefront of 512²", "Seconds", "Over the plain map")
    rng = np.random.default_rng(0)
    height, exact = hard.wavefront(rng, 512)
    X = np.indices(height.shape).reshape(2, -1).T * 1.0
    frames = rng.normal(exact.reshape(2, -1).T[..., None], 0.3 * np.sqrt(20), (len(X), 2, 20))
    probes = np.isin(np.arange(len(X)), [500, 130_000, 250_011])
    border = np.any(X % 511 == 0, axis=1)
    cases = {
        "Slopes alone": {},
        "Three known heights": {"values": np.where(probes, height.ravel(), np.nan), "value_var": 0},
        "A fixed border": {"values": np.where(border, height.ravel(), np.nan), "value_var": 0},
        "Twenty frames": {"replicas": frames},
        "The same, without stated errors": {"replicas": frames, "sample_cov": None},
    }
    fit = partial(
        GradientSplineRegressor(resampling="runs").fit, X, frames.mean(axis=2), sample_cov=0.09
    )
    seconds = {name: timed(partial(fit, **more))[0] for name, more in cases.items()}
    for name, own in seconds.items():
        row(name, f"{own:.2f}", f"{own / seconds['Slopes alone']:.1f}")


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
    warnings.simplefilter("ignore", GradSplineWarning)
    if sys.argv[1:]:
        print(json.dumps(largest(int(sys.argv[1]))))
    else:
        others()  # first, since a child starts with its parent's peak memory
        maps()
        objects()
        extras()
