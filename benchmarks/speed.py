"""Print the speed tables: ``python -m benchmarks.speed [section ...]``."""

import json
import subprocess
import sys
import time

import numpy as np
from joblib import Parallel, delayed, parallel_config

from sklearn_gradspline import GradientSplineRegressor, NodeSearchCV
from sklearn_gradspline.datasets import make_crossover
from tests.oracle import Oracle

from .large import JOBS, hills, scattered
from .table import head, row


def timed(work, repeats=3):
    """Return the best time, and the result."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - start)
    return min(times), result


def quartiles(ratios):
    low, median, high = np.percentile(ratios, [25, 50, 75])
    return f"{median:.2f} × faster (quartiles {low:.2f} to {high:.2f})"


def isolated(task):
    command = [sys.executable, "-m", "benchmarks.large", str(task)]
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


def passes():
    X, grads, variances = scattered(10**6)
    model = GradientSplineRegressor(32, smoothing=0).fit(X, grads, variances)
    spline, blocks = model.to_scipy(), variances[..., None] * np.eye(2)
    one, _ = timed(lambda: spline(X), 5)
    for label, work in [
        ("Fit, 10⁶ points, 32 × 32 nodes, variances", lambda: model.fit(X, grads, variances)),
        ("The same, noise estimated", lambda: model.fit(X, grads)),
        ("The same, 2 × 2 covariances", lambda: model.fit(X, grads, blocks)),
        ("`predict` there", lambda: model.predict(X)),
        ("With `return_std`", lambda: model.predict(X, return_std=True)),
    ]:
        seconds, _ = timed(work, 5)
        row(label, f"{seconds / one:.1f} passes ({seconds:.2f} s)")


def smt():
    from smt.surrogate_models import RMTB

    X, grads, variances = scattered(10**5)
    truth, box = hills(X)[0], np.array([[0.0, 1.0]] * 2)

    def train():
        peer = RMTB(xlimits=box, order=4, num_ctrl_pts=34, approx_order=2, print_global=False)
        peer.set_training_values(X[:1], truth[:1])
        for axis in range(2):
            peer.set_training_derivatives(X, grads[:, axis], axis)
        peer.train()
        return peer

    theirs, peer = timed(train, 1)
    error = np.std(peer.predict_values(X)[:, 0] - truth)
    row("SMT's RMTB, 10⁵ points", f"{theirs:.1f} s, RMS error {error:.1e}")
    for label, model in [
        ("Ours on the same nodes", GradientSplineRegressor(32, smoothing=0, bounds=box)),
        ("Ours with defaults", GradientSplineRegressor()),
    ]:
        ours, _ = timed(lambda model=model: model.fit(X, grads, variances))
        error = np.std(model.predict(X) - truth)
        row(label, f"{theirs / ours:.0f} × faster ({ours:.2f} s), RMS error {error:.1e}")


def sweeps():
    data = make_crossover(2, 0)
    args = data.X, data.grads, data.sample_cov
    counts = [(x, y) for x in (12, 16, 20) for y in (6, 10)]
    ours, search = timed(lambda: NodeSearchCV(param_grid={"n_nodes": counts}).fit(*args))
    sets = [[np.linspace(3, 6, x), np.linspace(0, 1, y)] for x, y in counts]
    dense, expected = timed(
        lambda: [Oracle(*args, nodes).instability("scaled") for nodes in sets], 1
    )
    np.testing.assert_allclose(search.cv_results_["instability"], expected, rtol=1e-8)
    row("Sweep with stability on mock 2, against the dense oracle", f"{dense / ours:.0f} × faster")


def parallel():
    from distributed import Client

    data = scattered(30_000)

    def sweep(n_jobs):
        return NodeSearchCV(n_jobs=n_jobs).fit(*data).best_params_

    def on_dask():
        with parallel_config("dask"):
            return sweep(2)

    def side_by_side():
        return Parallel(2)(delayed(sweep)(1) for _ in range(2))

    works = (lambda: sweep(1), lambda: sweep(2), on_dask, side_by_side)
    with Client(n_workers=2, threads_per_worker=1, dashboard_address=None):
        # A shared machine's speed drifts, so each ratio is taken within one round. The first round
        # only warms the workers.
        rounds = [[timed(work, 1)[0] for work in works] for _ in range(6)]
    one, two, dask, both = np.transpose(rounds[1:])
    row("A sweep of 30,000 points, two jobs against one", quartiles(one / two))
    row("The same on a local Dask cluster", quartiles(one / dask))
    row("The machine's ceiling: two whole sweeps at once", quartiles(2 * one / both))


def scaling():
    runs = [isolated(10**power) for power in (5, 6, 7)]
    for label, fewer, more in zip(("10⁵ to 10⁶", "10⁶ to 10⁷"), runs, runs[1:], strict=False):
        growth = more["seconds"] / fewer["seconds"]
        measured = f"{growth:.1f} × the time, peak {more['memory']:.1f} × the input"
        row(f"{label} points", measured)


def gaussian_process():
    import gvar
    import lsqfitgp

    X, grads, variances = scattered(2000)
    truth = hills(X)[0]
    points = np.rec.fromarrays(X.T, names="x,y").view(np.ndarray)
    noise = {(name, name): np.diag(variances[:, d]) for d, name in enumerate("xy")}
    noise |= {("x", "y"): np.zeros((2000, 2000)), ("y", "x"): np.zeros((2000, 2000))}
    data = {"x": grads[:, 0], "y": grads[:, 1]}

    def process(hyper):
        kernel = hyper["sd"] ** 2 * lsqfitgp.ExpQuad(scale=hyper["scale"])
        gp = lsqfitgp.GP(kernel, checkpos=False, checksym=False)
        return gp.addx(points, "x", deriv="x").addx(points, "y", deriv="y")

    def fit():
        prior = gvar.BufferDict({"log(sd)": gvar.gvar(0, 2), "log(scale)": gvar.gvar(-1, 1)})
        hyper = lsqfitgp.empbayes_fit(prior, process, (data, noise), raises=False).pmean
        return process(hyper).addx(points, "S").predfromdata(data, "S", noise, raw=True)[0]

    def ours():
        return GradientSplineRegressor().fit(X, grads, variances).predict(X, return_std=True)[0]

    for label, work in (
        ("lsqfitgp, fitted RBF kernel, 2,000 points", fit),
        ("Ours with defaults", ours),
    ):
        seconds, surface = timed(work, 1)
        row(label, f"{seconds:.2f} s, RMS error {np.std(surface - truth):.1e}")


def large():
    for name in JOBS:
        run = isolated(name)
        nodes = " × ".join(map(str, run["nodes"]))
        cost = f"{run['seconds']:.0f} s, {run['peak'] / 1e9:.1f} GB"
        measured = f"{cost}, nodes {nodes}, RMS error {run['error']:.1e}"
        row(name, measured)


# A child starts with its parent's peak memory, so those that measure it go first.
SECTIONS = {
    f.__name__: f for f in (scaling, large, passes, sweeps, parallel, smt, gaussian_process)
}

if __name__ == "__main__":
    head("Work", "Measured")
    for section in sys.argv[1:] or SECTIONS:
        try:
            SECTIONS[section]()
        except ModuleNotFoundError as error:
            row(section, f"not run: {error.name} is missing. scripts/benchmark.sh installs it")
