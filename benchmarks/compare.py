"""Set the checkout beside an earlier commit: ``python -m benchmarks.compare [COMMIT [job ...]]``.

Each side runs each job in a process of its own, on one thread. The sides take turns, and the best
time of each counts, since a shared machine's speed drifts. The exit status is 1 if the checkout is
clearly slower, larger or less accurate on any job.
"""

import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np

import sklearn_gradspline
from sklearn_gradspline import GradientSplineRegressor, NodeSearchCV
from tests import hard, surrogates

from .large import hills, scattered
from .table import head, row

ROOT = Path(__file__).resolve().parents[1]
# A job is repeated up to so many times, until one side has used so many seconds.
ROUNDS, ENOUGH_SECONDS = 3, 20
# Ratios above these count as worse. The same code varies by about a fifth in time.
LIMITS = {"seconds": 1.25, "megabytes": 1.2, "error": 1.1}
SMALL_MEGABYTES = 50  # below which a difference does not matter


def smooth(model, n, D, count=1):
    """Yield a model, the arguments of its fit, and points with their true heights."""
    for seed in range(count):
        data = scattered(n, D, seed=seed)
        yield model, data, data[0][:5000], hills(data[0][:5000])[0]


def spoiled(count):
    for seed, (model, (X, grads, variances), *truth) in enumerate(
        smooth(GradientSplineRegressor(), 400, 2, count)
    ):
        rng = np.random.default_rng(seed)
        grads[:40] += 5 * rng.normal(size=(40, 2))
        yield model, (X, grads, variances), *truth


def many_axes(function, D, n, noise, count=1, **params):
    P = np.random.default_rng(99).random((1000, D))
    for seed in range(count):
        model = GradientSplineRegressor(bounds=[(0, 1)] * D, **params)
        yield model, surrogates.draw(function, D, n, noise, seed), P, function(P)


def slope_map(side):
    rng = np.random.default_rng(0)
    height, slopes = hard.wavefront(rng, side)
    X = np.indices(height.shape).reshape(2, -1).T * 1.0
    yield (
        GradientSplineRegressor(),
        (X, rng.normal(slopes.reshape(2, -1).T, 0.3), 0.3**2),
        X,
        height.ravel(),
    )


JOBS = {
    "line": ("15 points on a line, 40 fits", lambda: smooth(GradientSplineRegressor(), 15, 1, 40)),
    "small": ("400 points in 2-D, 10 fits", lambda: smooth(GradientSplineRegressor(), 400, 2, 10)),
    "outliers": ("The same with 10% outliers", lambda: spoiled(10)),
    "sweep": ("A sweep of 400 points, 3 fits", lambda: smooth(NodeSearchCV(), 400, 2, 3)),
    "sweep_large": ("A sweep of 30,000 points", lambda: smooth(NodeSearchCV(), 30_000, 2)),
    "million": (
        "10⁶ points on given nodes",
        lambda: smooth(GradientSplineRegressor(32, smoothing=0), 10**6, 2),
    ),
    "2d": ("10⁵ points in 2-D", lambda: smooth(GradientSplineRegressor(), 10**5, 2)),
    "3d": ("10⁵ points in 3-D", lambda: smooth(GradientSplineRegressor(), 10**5, 3)),
    "4d": ("20,000 points in 4-D", lambda: smooth(GradientSplineRegressor(), 20_000, 4)),
    "piston": (
        "100 points in 7 axes, 4 fits",
        lambda: many_axes(surrogates.piston, 7, 100, 0.01, 4),
    ),
    "wells": ("100 points in 8 axes, wells", lambda: many_axes(surrogates.wells, 8, 100, 0.02)),
    "angles": (
        "10⁵ points on 8 rings",
        lambda: many_axes(surrogates.angles, 8, 10**5, 1.0, boundary="periodic"),
    ),
    "map": ("A 1024 × 1024 slope map", lambda: slope_map(1024)),
}


def measure(name):
    """Run a job with whichever package is on the path."""
    warnings.simplefilter("ignore")
    GradientSplineRegressor().fit(*scattered(50))
    seconds, added, errors = 0.0, 0.0, []
    for model, data, at, truth in JOBS[name][1]():
        before, start = resident("VmRSS", reset=True), time.process_time()
        model.fit(*data)
        seconds += time.process_time() - start
        added = max(added, resident("VmHWM") - before)
        errors.append(np.std(model.predict(at) - truth))
    return {
        "seconds": seconds,
        "megabytes": max(added, SMALL_MEGABYTES),
        "error": float(np.exp(np.mean(np.log(errors)))),
        "package": sklearn_gradspline.__file__,
    }


def resident(field, reset=False):
    """Return a measure of this process's memory in MB, or 0 on systems other than Linux."""
    if not Path("/proc/self/clear_refs").exists():
        return 0.0
    if reset:
        Path("/proc/self/clear_refs").write_text("5")  # which resets the peak
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) / 1024 for line in lines if line.startswith(field))


def run(folder, name):
    """Measure a job in a new process, with the package in a folder."""
    one_thread = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"], "1")
    environment = os.environ | one_thread | {"PYTHONPATH": str(ROOT)}
    command = [sys.executable, "-m", "benchmarks.compare", "--measure", name]
    result = json.loads(subprocess.check_output(command, cwd=folder, env=environment))
    assert Path(result["package"]).resolve().is_relative_to(Path(folder).resolve())
    return result


def compare(earlier, name):
    """Print a job's row, and return whether the checkout is no worse."""
    runs = [], []
    while len(runs[0]) < ROUNDS and sum(each["seconds"] for each in runs[1]) < ENOUGH_SECONDS:
        for own, folder in zip(runs, (ROOT, earlier), strict=True):
            own.append(run(folder, name))
    now, then = (min(own, key=lambda each: each["seconds"]) for own in runs)
    ratios = {key: now[key] / then[key] for key in LIMITS}
    worse = [key for key, ratio in ratios.items() if ratio > LIMITS[key]]
    cells = [f"{now['seconds']:.2g}", *(f"{ratio:.2f}" for ratio in ratios.values())]
    row(JOBS[name][0], *cells, ", ".join(worse))
    return not worse


def main(commit="HEAD", *names):
    if unknown := set(names) - set(JOBS):
        sys.exit(f"There is no job {', '.join(sorted(unknown))}. Choose from {', '.join(JOBS)}.")
    packed = subprocess.check_output(["git", "archive", commit, "sklearn_gradspline"], cwd=ROOT)
    with (
        tempfile.TemporaryDirectory() as earlier,
        tarfile.open(fileobj=io.BytesIO(packed)) as files,
    ):
        files.extractall(earlier, filter="data")
        head("Work", "CPU seconds", f"Time over {commit}'s", "Memory", "Error", "Worse in")
        holds = [compare(earlier, name) for name in names or JOBS]
    return all(holds)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--measure"]:
        print(json.dumps(measure(sys.argv[2])))
    else:
        sys.exit(not main(*sys.argv[1:]))
