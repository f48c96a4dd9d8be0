"""The sweep."""

import os
import signal
import subprocess
import sys
import time

import joblib
import numpy as np
import pandas as pd
import pytest
from scipy import linalg
from sklearn.model_selection import GroupKFold, KFold

from examples.paper_table import PAPER, analyse
from sklearn_gradspline import GradientSplineRegressor, NodeSearchCV, datasets
from sklearn_gradspline._surface import ensemble
from sklearn_gradspline.exceptions import FallbackWarning

from ..helpers import assert_close, jackknife, points, rms, sample, wave

X, G, COV = sample(n=150)
FREE = GradientSplineRegressor(smoothing=0)
GRID = {"n_nodes": [2, 3, (4, 3), 4]}
P = points()


@pytest.mark.parametrize("mock", PAPER)
@pytest.mark.parametrize("only_replicas", [False, True])
def test_the_papers_table(mock, only_replicas):
    *_, beta, _, _, _, total = np.mean(
        [analyse(mock, s, only_replicas).row for s in range(2)], axis=0
    )
    # Over six seeds, docs/benchmarks.md has these shares of the paper's error, and these β̄.
    share, usual_beta = {1: (0.53, 1.14), 2: (0.79, 0.57), 3: (0.22, 1.02)}[mock]
    assert total / np.hypot(*PAPER[mock][1:3]) == pytest.approx(share, rel=0.2)
    assert usual_beta / 2 < beta < 1.5 * usual_beta


@pytest.mark.filterwarnings("ignore::sklearn_gradspline.exceptions.PoorFitWarning")
@pytest.mark.parametrize("estimator", [None, FREE])
def test_benzene_agrees_with_mbar(estimator):
    leg = datasets.load_alchemical("benzene_vdw")
    search = NodeSearchCV(estimator).fit(leg.X, leg.grads, leg.sample_cov)
    change, std = search.predict_difference([[0]], [[1]], return_std=True)
    assert abs(change - leg.f_mbar[-1]) < std < 0.08


@pytest.mark.parametrize(
    ("name", "reason"), [("benzene_coulomb", "χ²/dof"), ("abfe_ligand", "along a path")]
)
def test_a_bare_sweep_falls_back_on_real_legs(name, reason):
    leg = datasets.load_alchemical(name)
    with pytest.warns(FallbackWarning, match=reason):
        search = NodeSearchCV().fit(leg.X, leg.grads, leg.sample_cov)
    change, std = search.predict_difference(leg.X[:1], leg.X[-1:], return_std=True)
    assert abs(change - leg.f_mbar[-1]) < std < 0.2
    assert search.best_estimator_.smoothing == "auto"


def test_a_bare_sweep_falls_back_across_a_gap():
    keep = np.linalg.norm(X - 0.5, axis=1) > 0.38
    with pytest.warns(FallbackWarning, match="no points nearby"):
        search = NodeSearchCV().fit(X[keep], G[keep], COV[keep])
    assert rms(search.predict(P) - wave(P)[0]) < 0.02


def test_groups_reach_the_splitter():
    groups, cv = np.arange(150) % 5, GroupKFold(3)
    grouped = NodeSearchCV(FREE, GRID, cv=cv).fit(X, G, COV, groups=groups)
    listed = NodeSearchCV(FREE, GRID, cv=list(cv.split(X, groups=groups))).fit(X, G, COV)
    assert_close(grouped.cv_results_["cv_chi2"], listed.cv_results_["cv_chi2"])


def test_failed_and_unstable_candidates_are_rows():
    grid = {"n_nodes": [3, 4, 9, 40, 1]}
    search = NodeSearchCV(FREE, grid, max_instability=1e-3).fit(X, G, COV)
    table = pd.DataFrame(search.cv_results_)
    assert list(table.stable) == [True, True, False, False, False]
    assert list(table.failure.isna()) == [True, True, True, False, False]
    assert "fewer than" in table.failure[3]
    assert list(table.weight) == [*search.weights_, 0, 0, 0]
    assert (
        search.best_estimator_.n_nodes
        == search.best_params_["n_nodes"]
        == 3 + table.weight.argmax()
    )


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"param_grid": {"n_nodes": [40]}}, "None of the 1 .* fewer nodes"),
        ({"param_grid": GRID, "max_instability": 0}, "raise max_instability"),
        ({"param_grid": {"reference_value": [0, 1]}}, "Set it on estimator"),
        ({"param_grid": {"knots": [3]}}, "knots"),
        ({"weighting": "cv"}, "Set cv"),
        ({"stability": "yes"}, "stability='yes'"),
        ({"estimator": NodeSearchCV()}, "estimator is a NodeSearchCV"),
    ],
)
def test_errors_say_what_to_change(params, message):
    with pytest.raises(ValueError, match=message):
        NodeSearchCV(**params).fit(X, G, COV)


@pytest.mark.parametrize("dense", [False, True])
def test_held_out_chi2_and_its_weights(dense):
    X, G, blocks = sample(n=100, correlation=0.7)
    cov, cv = linalg.block_diag(*blocks) if dense else blocks, KFold(4)
    search = NodeSearchCV(FREE, GRID, cv=cv, weighting="cv", stability=None).fit(X, G, cov)
    expected = np.zeros(4)
    for i, n_nodes in enumerate(GRID["n_nodes"]):
        for train, test in cv.split(X):
            model = GradientSplineRegressor(n_nodes, smoothing=0, bounds=[(0, 1)] * 2)
            r = model.fit(X[train], G[train], blocks[train]).predict_gradient(X[test]) - G[test]
            expected[i] += np.einsum("ia,iab,ib", r, np.linalg.inv(blocks[test]), r) / G.size
    assert_close(search.cv_results_["cv_chi2"], expected)
    assert_close(search.weights_, 1 / expected / np.sum(1 / expected))


def test_akaike_weights():
    search = NodeSearchCV(FREE, GRID, weighting="aic").fit(X, G, COV)
    likelihood = np.exp(
        [-m.chi2_ / 2 - np.prod([len(x) + 2 for x in m.nodes_]) for m in search.estimators_]
    )
    assert_close(search.weights_, likelihood / likelihood.sum())


def test_estimated_noise_still_tells_good_fits_from_bad():
    search = NodeSearchCV(param_grid={"n_nodes": [2, 6]}).fit(X, G)
    assert search.weights_[1] > 3 * search.weights_[0]


@pytest.mark.parametrize("replicas", [None, jackknife(G, COV, 6)])
def test_identical_members_do_not_shrink_the_error(replicas):
    search = NodeSearchCV(GradientSplineRegressor(), {"n_nodes": [8] * 3}).fit(
        X, G, COV, replicas=replicas
    )
    single = GradientSplineRegressor(8).fit(X, G, COV, replicas=replicas)
    assert_close(search.predict(P, True)[1], single.predict(P, True)[1], 1e-6)
    if replicas is not None:
        assert_close(search.predict_replicas(P), single.predict_replicas(P))


def test_default_sweep_over_a_smoothed_estimator_on_a_path():
    leg = datasets.load_alchemical("abfe_ligand")
    search = NodeSearchCV(GradientSplineRegressor(), stability=None).fit(
        leg.X, leg.grads, leg.sample_cov
    )
    change, std = search.predict_difference(leg.X[:1], leg.X[-1:], return_std=True)
    assert len(search.estimators_) > 5
    assert abs(change - leg.f_mbar[-1]) < std < 0.3


@pytest.mark.parametrize("stability", ["scaled", None])
def test_a_smoothed_sweep_keeps_the_nodes_that_a_ripple_needs(stability):
    x = np.linspace(0, 1, 1000)[:, None]
    height = np.sin(400 * x[:, 0]) / 400
    grads = np.random.default_rng(0).normal(np.cos(400 * x), 0.02)
    single = GradientSplineRegressor().fit(x, grads, 0.02**2)
    search = NodeSearchCV(GradientSplineRegressor(), stability=stability).fit(x, grads, 0.02**2)
    assert rms(search.predict(x) - height) < 1.2 * rms(single.predict(x) - height)


@pytest.mark.parametrize("D", [1, 3, 4])
def test_default_sweep_in_other_dimensions(D):
    X, _, cov = sample(D, 100 * D, noise=0.5)
    grads = np.random.default_rng(0).normal(np.cos(X), np.sqrt(np.einsum("iaa->ia", cov)))
    assert rms(NodeSearchCV().fit(X, grads, cov).predict(X) - np.sin(X).sum(axis=1)) < 0.08


def test_random_probes_come_close_to_the_exact_error(monkeypatch):
    X, G, cov = sample(n=1000, correlation=0.5)
    search = NodeSearchCV(FREE, {"n_nodes": [4, 6, 9]}, stability=None)
    exact = search.fit(X, G, cov).predict(P, True, error="stat")[1]
    monkeypatch.setattr(ensemble, "_EXACT_FLOATS", 1e6)
    value, std = search.fit(X, G, cov).predict(P, True, error="stat")
    assert 1e-6 < np.abs(std / exact - 1).max() < 0.03
    assert_close(np.diag(search.predict(P, return_cov=True, error="stat")[1]), std**2)
    assert rms(value - wave(P)[0]) < 0.01


def results(n_jobs):
    search = NodeSearchCV(FREE, {"n_nodes": [*range(2, 8), 50]}, n_jobs=n_jobs).fit(X, G, COV)
    return search.predict(P, return_std=True)


def test_n_jobs_changes_nothing():
    np.testing.assert_array_equal(results(2), results(1))


def test_the_multiprocessing_backend():
    with joblib.parallel_config(backend="multiprocessing"):
        np.testing.assert_array_equal(results(2), results(1))


def test_a_dask_cluster_gets_the_data_once_and_the_same_result():
    distributed = pytest.importorskip("distributed")
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        with joblib.parallel_config(backend="dask"):
            on_cluster = results(-1)
        logs = client.run(lambda dask_worker: [entry[:2] for entry in dask_worker.state.log])
    np.testing.assert_array_equal(on_cluster, results(1))
    entries = [entry for log in logs.values() for entry in log]
    arrivals = [
        key for key, event in entries if str(key).startswith("Job") and "receive" in str(event)
    ]
    assert len(set(arrivals)) == 1
    assert len(arrivals) <= 2


def test_progress_bar(capsys):
    NodeSearchCV(FREE, GRID).fit(X, G, COV)
    assert capsys.readouterr().err == ""
    NodeSearchCV(FREE, GRID, verbose=1).fit(X, G, COV)
    assert "4/4, 0:00:00 left" in capsys.readouterr().err


INTERRUPTED = """
import multiprocessing, signal
from sklearn_gradspline import NodeSearchCV, datasets
signal.signal(signal.SIGINT, signal.default_int_handler)
data = datasets.make_crossover(2, 0)
try:
    grid = {"n_nodes": [30] * 20000}
    NodeSearchCV(param_grid=grid, n_jobs=2, verbose=1).fit(data.X, data.grads, data.sample_cov)
except KeyboardInterrupt:
    print("stopped with", len(multiprocessing.active_children()), "workers")
"""


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
def test_ctrl_c_stops_the_workers():
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", INTERRUPTED], **pipes) as process:
        try:
            seen, deadline = b"", time.monotonic() + 120
            while (
                b" 2/20000" not in seen and process.poll() is None and time.monotonic() < deadline
            ):
                seen += process.stderr.read1()
            process.send_signal(signal.SIGINT)
            assert process.communicate(timeout=60)[0] == b"stopped with 0 workers\n"
        finally:
            process.kill()
