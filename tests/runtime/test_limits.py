"""The memory guard, the bound on cached layouts, and the limit on BLAS threads."""

import threading
import weakref
from concurrent.futures import ThreadPoolExecutor
from multiprocessing import get_context

import numpy as np
import pytest
from sklearn.preprocessing import FunctionTransformer
from threadpoolctl import threadpool_info

from sklearn_gradspline import (
    GradientSplineRegressor,
    TransformedCoordinatesRegressor,
    integrate_grid,
    node_instability,
)
from sklearn_gradspline._runtime.limits import cgroup_limit
from sklearn_gradspline._runtime.threads import one_blas_thread
from sklearn_gradspline._spline.axis import Axis
from sklearn_gradspline._spline.kind import AxisKind
from sklearn_gradspline._spline.layout import band_layout
from sklearn_gradspline.exceptions import TooLargeError

from ..helpers import points, sample

X, G, COV = sample(n=300)


@pytest.mark.parametrize(
    "work",
    [
        lambda: GradientSplineRegressor((3000, "auto")).fit(X, G),
        lambda: GradientSplineRegressor(3).fit(X, G, np.eye(600)),
        lambda: node_instability(GradientSplineRegressor(30, smoothing=1e-6), X, G, COV),
        lambda: integrate_grid(np.broadcast_to(0.0, (2, 500, 500))),
        lambda: GradientSplineRegressor(4).fit(X, G, COV).sample_y(X, 10**5),
    ],
    ids=["mixed nodes", "full covariance", "instability", "grid", "draws"],
)
def test_work_over_the_limit_is_refused(work, monkeypatch):
    monkeypatch.setenv("GRADSPLINE_MAX_GIB", "0.02")
    with pytest.raises(TooLargeError, match="limit of 0.02 GiB"):
        work()


def test_a_quadrature_in_many_axes_is_refused(monkeypatch):
    P, inner = (
        points(9, 60),
        GradientSplineRegressor(2, boundary="natural", smoothing=1.0, noise="stated"),
    )
    model = TransformedCoordinatesRegressor(inner, FunctionTransformer(np.exp)).fit(
        P, np.exp(P), 1.0
    )
    monkeypatch.setenv("GRADSPLINE_MAX_GIB", "0.05")
    with pytest.raises(TooLargeError, match="integrate over 9"):
        model.integrate()


@pytest.mark.parametrize("setting", ["8G", "0", "nan"])
def test_a_malformed_limit_is_named(setting, monkeypatch):
    monkeypatch.setenv("GRADSPLINE_MAX_GIB", setting)
    with pytest.raises(ValueError, match="GRADSPLINE_MAX_GIB is"):
        GradientSplineRegressor().fit(X, G)


@pytest.mark.parametrize(
    ("listing", "file"),
    [("0::/job/step", "job/memory.max"), ("4:memory:/job", "memory/job/memory.limit_in_bytes")],
)
def test_a_control_groups_limit_is_found(tmp_path, listing, file):
    (tmp_path / "list").write_text(f"3:cpu:/\n{listing}\n")
    (tmp_path / file).parent.mkdir(parents=True)
    (tmp_path / file).write_text("12345\n")
    (tmp_path / "memory.max").write_text("max\n")
    assert cgroup_limit(tmp_path / "list", tmp_path) == 12345


def blas_threads():
    return {lib["num_threads"] for lib in threadpool_info() if lib["user_api"] == "blas"}


def overlap_two_threads():
    """Let the thread that sets the limit leave first, which a shared counter would get wrong."""
    first_in, second_in, first_out = (threading.Event() for _ in range(3))

    def first():
        with one_blas_thread():
            inside = blas_threads()
            first_in.set()
            second_in.wait(10)
        first_out.set()
        return inside

    def second():
        first_in.wait(10)
        with one_blas_thread():
            inside = blas_threads()
            second_in.set()
            first_out.wait(10)
        return inside

    before = blas_threads()
    with ThreadPoolExecutor(2) as pool:
        inside = [job.result() for job in (pool.submit(first), pool.submit(second))]
        return before, inside, blas_threads()


def test_overlapping_threads_leave_blas_as_they_found_it(monkeypatch):
    """It takes a new process, because the tests themselves may run on one BLAS thread."""
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
        monkeypatch.setenv(name, "2")
    with get_context("spawn").Pool(1) as pool:
        before, inside, after = pool.apply(overlap_two_threads)
    if before == {1}:
        pytest.skip("BLAS has only one thread here")
    assert inside == [{1}, {1}]
    assert after == before


def test_layouts_are_reused_and_hold_at_most_three_megabytes():
    kept = weakref.WeakSet()
    for count in range(20, 45):
        axes = [Axis(np.linspace(0, 1, count), AxisKind(3, "free"))] * 2
        kept.add(band_layout(axes))
        assert band_layout(axes) in kept
        assert sum(layout.entries.nbytes for layout in kept) <= 3 * 2**20
