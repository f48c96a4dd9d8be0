"""Colvars files."""

import os
import re

import numpy as np
import pytest

from sklearn_gradspline import GradientSplineRegressor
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


@pytest.mark.skipif(not real_data.EABF.is_dir(), reason="GRADSPLINE_DATA is not there")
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
