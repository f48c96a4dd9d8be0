"""Colvars files."""

import os
import re

import numpy as np
import pytest

from sklearn_gradspline import GradientSplineRegressor
from sklearn_gradspline.exceptions import InputWarning, PoorFitWarning
from sklearn_gradspline.io import read_colvars, write_colvars

from .. import real_data
from ..helpers import rms

AXES = [(-np.pi, np.pi / 6, 12, 1), (1.0, 0.25, 6, 0), (-2.0, 0.5, 4, 0)]


def surface(X):
    return np.sin(X[:, 0]) + np.sum(X[:, 1:] ** 2, axis=1)


def write_grids(folder, D=2):
    axes = AXES[:D]
    header = [f"# {D}"] + ["# {!r} {!r} {} {}".format(*axis) for axis in axes]
    grad, count = header.copy(), header.copy()
    for i, index in enumerate(np.ndindex(*(axis[2] for axis in axes))):
        x = np.array(
            [lower + (j + 0.5) * width for j, (lower, width, *_) in zip(index, axes, strict=True)]
        )
        slopes = np.r_[np.cos(x[0]), 2 * x[1:]] * (i != 3)
        grad.append(" ".join(f"{v:.9f}" for v in [*x, *slopes]))
        count.append(" ".join(f"{v:.9f}" for v in x) + f" {0 if i == 3 else 100 + i}")
    for name, lines in (("a.grad", grad), ("a.count", count)):
        (folder / name).write_text("\n".join(lines) + "\n")
    return folder / "a.grad", folder / "a.count"


def fitted(grid):
    model = GradientSplineRegressor(
        bounds=grid.bounds, boundary=grid.boundary, absolute_sigma=False
    )
    return model.fit(grid.X, grid.grads, grid.sample_cov)


def header_of(path):
    lines = [line[1:].split() for line in path.read_text().splitlines() if line.startswith("#")]
    return np.array(lines[1:], dtype=float)


@pytest.mark.parametrize("D", [1, 2, 3])
def test_read_fit_write(tmp_path, D):
    grid = read_colvars(*write_grids(tmp_path, D))
    assert (grid.shape, grid.boundary) == ((12, 6, 4)[:D], ["periodic", "free", "free"][:D])
    np.testing.assert_allclose(grid.bounds, [(-np.pi, np.pi), (1, 2.5), (-2, 0)][:D])
    np.testing.assert_allclose(grid.sample_cov[2:4], [1 / 102, np.inf])
    assert np.isnan(read_colvars(tmp_path / "a.grad").grads[3]).all()
    write_colvars(tmp_path / "a.pmf", fitted(grid), grid)
    expected = [
        (lower - width / 2, width, n + 1 - ring, ring) for lower, width, n, ring in AXES[:D]
    ]
    np.testing.assert_allclose(header_of(tmp_path / "a.pmf"), expected)
    table = np.loadtxt(tmp_path / "a.pmf")
    np.testing.assert_allclose(table[0, :D], grid.bounds[:, 0])
    assert len(table) == np.prod([12, 7, 5][:D])
    assert table[:, D].min() == 0
    assert rms(table[:, D] - surface(table[:, :D])) < 1e-3


@pytest.mark.parametrize(
    "change",
    [
        lambda text: text.replace("\n", "\r\n").encode(),
        lambda text: text.replace("\n", "\r").encode(),
        lambda text: text.replace("\n", "\n \n").encode(),
        lambda text: text.replace(" ", "\t").encode(),
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.encode("utf-16"),
        lambda text: ("\n" + text.rstrip()).encode(),
    ],
)
def test_how_a_file_was_saved_changes_nothing(tmp_path, change):
    paths = write_grids(tmp_path)
    expected = read_colvars(*paths)
    for path in paths:
        path.write_bytes(change(path.read_text()))
    np.testing.assert_equal(dict(read_colvars(*paths)), dict(expected))


@pytest.mark.parametrize(
    ("which", "change", "line"),
    [
        (0, lambda text: "", 1),
        (0, lambda text: text[:20], 2),
        (0, lambda text: "\n".join(text.split("\n")[:40]), 40),
        (0, lambda text: text[:-14], 75),
        (0, lambda text: text[:-4], 75),
        (0, lambda text: text + text.split("\n")[-2], 76),
        (0, lambda text: text.replace("2.250000000", "2,25", 1), 4),
        (0, lambda text: text.replace("2.250000000", "nan", 1), 4),
        (0, lambda text: text.replace("1.375000000", "1.625000000", 1), 5),
        (1, lambda text: text.replace("# 1.0 0.25", "# 1.1 0.25"), 3),
        (1, lambda text: text.replace(" 12 1", " 12 0"), 2),
        (1, lambda text: text.replace(" 101\n", " -101\n"), 5),
    ],
)
def test_a_broken_file_is_named_with_its_line(tmp_path, which, change, line):
    paths = write_grids(tmp_path)
    paths[which].write_text(change(paths[which].read_text()))
    with pytest.raises(ValueError, match=re.escape(f"{paths[which]}, line {line}:")):
        read_colvars(*paths)


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    grid = read_colvars(*write_grids(tmp_path, 1))
    (tmp_path / "a.pmf").write_text("old")

    def full_disk(descriptor):
        raise OSError("No space left on device")

    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        write_colvars(tmp_path / "a.pmf", fitted(grid), grid)
    assert (tmp_path / "a.pmf").read_text() == "old"
    assert len(list(tmp_path.iterdir())) == 3


@real_data.needed
@pytest.mark.filterwarnings("ignore::sklearn_gradspline.exceptions.NoiseWarning")
def test_against_colvars_own_file(tmp_path):
    grid = read_colvars(
        real_data.EABF / "eabf2dpbc.czar.grad", real_data.EABF / "eabf2dpbc.czar.count"
    )
    paths = tmp_path / "ours.pmf", real_data.EABF / "colvars_poisson.czar.pmf"
    write_colvars(paths[0], fitted(grid), grid)
    np.testing.assert_allclose(*map(header_of, paths))
    ours, theirs = map(np.loadtxt, paths)
    np.testing.assert_allclose(ours[:, :2], theirs[:, :2], atol=1e-8)
    assert rms(ours[:, 2] - theirs[:, 2]) <= 0.15


def write_line(path, frames, lower=0.0):
    """Write frames of one number for each bin of width 0.1."""
    with path.open("w") as file:
        for values in np.atleast_2d(frames):
            centres = lower + 0.1 * (np.arange(len(values)) + 0.5)
            np.savetxt(file, np.c_[centres, values], header=f"1\n{lower} 0.1 {len(values)} 0")
    return path


@pytest.mark.parametrize(
    ("name", "counts", "sign"),
    [
        ("r.grad", "r.count", 1),
        ("r.czar.grad", "r.zcount", 1),
        ("r.hist.czar.grad", "r.hist.zcount", 1),
        ("r.ti.force", "r.ti.count", -1),
    ],
)
def test_the_kind_of_file_sets_the_counts_and_the_sign(tmp_path, name, counts, sign):
    write_line(tmp_path / "r.count", [9, 9, 9])
    write_line(tmp_path / counts, [2.5, 0, 4])
    grid = read_colvars(write_line(tmp_path / name, [1, -np.nan, 3]))
    np.testing.assert_array_equal(grid.grads[:, 0], [sign, np.nan, 3 * sign])
    np.testing.assert_array_equal(grid.sample_cov, [0.4, np.inf, 0.25])


@pytest.mark.parametrize("name", ["r.pmf", "r.count", "r.zgrad", "r.hist.pmf"])
def test_other_grids_are_not_taken_for_gradients(tmp_path, name):
    with pytest.raises(ValueError, match="this file holds"):
        read_colvars(write_line(tmp_path / name, [1, 2, 3]))


def test_strata_are_merged_by_their_counts(tmp_path):
    write_line(tmp_path / "a.count", [1, 1, 1])
    write_line(tmp_path / "b.count", [3, 3], 0.2)
    paths = [
        write_line(tmp_path / "b.grad", [7, 5], 0.2),
        write_line(tmp_path / "a.grad", [1, 2, 3]),
    ]
    grid = read_colvars(paths)
    np.testing.assert_allclose(grid.grads[:, 0], [1, 2, 6, 5])
    np.testing.assert_allclose(grid.bounds, [(0, 0.4)])
    for name in ("a.count", "a.grad"):
        write_line(tmp_path / name, [1, 2, 3], 0.03)
    with pytest.raises(ValueError, match="do not line up"):
        read_colvars(paths)


def write_history(folder, stretches):
    counts = 50 * np.arange(1, len(stretches) + 1)[:, None] * np.ones(stretches.shape[1])
    write_line(folder / "r.hist.count", counts)
    return write_line(folder / "r.hist.grad", 50 * np.cumsum(stretches, axis=0) / counts)


def test_a_history_shows_noise_that_all_bins_share(tmp_path):
    rng = np.random.default_rng(0)
    shifts = rng.normal(0, 1, (24, 1))
    stretches = rng.normal(np.sin(np.arange(30) / 5), 1, (24, 30)) + shifts - shifts.mean()
    path = write_history(tmp_path, stretches)
    np.testing.assert_allclose(read_colvars(path, frame=0).grads[:, 0], stretches[0])
    std = real_data.fitted(read_colvars(path)).predict_difference([[0]], [[3]], return_std=True)[1]
    assert std[0] == pytest.approx(0.1 * stretches.sum(axis=1).std(ddof=1) / np.sqrt(24), rel=0.05)
    with pytest.raises(ValueError, match="frame is 24"):
        read_colvars(path, frame=24)


def test_a_history_that_drifts_warns(tmp_path):
    stretches = np.random.default_rng(0).normal(3 * (np.arange(10)[:, None] < 4), 1, (10, 60))
    with pytest.warns(PoorFitWarning, match="not converged"):
        assert read_colvars(write_history(tmp_path, stretches)).drift > 5


def test_unsampled_bins_do_not_become_a_basin(tmp_path):
    x = 0.1 * np.arange(40) + 0.05
    write_line(tmp_path / "r.count", 100 * (x < 2))
    slopes = np.random.default_rng(1).normal(np.sin(3 * x - 2) - x / 2, 0.02)
    grid = read_colvars(write_line(tmp_path / "r.grad", slopes * (x < 2)))
    write_colvars(tmp_path / "r.pmf", real_data.fitted(grid), grid)
    values, errors = (np.loadtxt(tmp_path / name)[:, 1] for name in ("r.pmf", "r.pmf.err"))
    assert values[:21].min() == 0 == errors[np.argmin(values)]
    assert np.all(values[21:] == values[:21].max())
    assert errors[:21].max() < 0.05 < errors[21:].min()


def test_ti_grad_holds_forces(tmp_path):
    (tmp_path / "a.ti.grad").write_text("# 1\n# 0 1 3 0\n0.5 1\n1.5 2\n2.5 3\n")
    with pytest.warns(InputWarning, match="sign was turned"):
        assert read_colvars(tmp_path / "a.ti.grad").grads[:, 0].tolist() == [-1, -2, -3]
