"""The real output of PLUMED and GROMACS, on surfaces that are known. See programs/make.sh."""

import gzip
import re
from pathlib import Path

import numpy as np
import pytest

from sklearn_gradspline import io
from sklearn_gradspline.exceptions import InputWarning, PoorFitWarning

from ..real_data import fitted

FOLDER = Path(__file__).parents[1] / "programs"
KT = 2.4943
LINE = np.r_[-1, np.linspace(-1.25, 1.2, 8)][:, None]
PLANE = np.array([[0.5, 110], [0.4, 100], [0.6, 120], [0.45, 125], [0.58, 95]])


def files(pattern):
    return sorted(FOLDER.glob(f"{pattern}.gz"))


def text(pattern):
    return "".join(gzip.decompress(path.read_bytes()).decode() for path in files(pattern))


def saved(folder, *texts, name="file{}"):
    paths = [folder / name.format(i) for i in range(len(texts))]
    for path, content in zip(paths, texts, strict=True):
        path.write_text(content)
    return paths


def wells(X):
    return 5 * (X[:, 0] ** 2 - 1) ** 2 + X[:, 0]


def molecule(X):
    r, angle = X[:, 0], np.radians(X[:, 1])
    springs = 200 * (r - 0.5) ** 2 + 30 * (angle - np.radians(110)) ** 2
    return springs - KT * np.log(r**2 * np.sin(angle))


def assert_recovers(data, function=wells, points=LINE, largest_error=0.8):
    step, std = fitted(data).predict_difference(points[:1], points[1:], return_std=True)
    assert np.all(np.abs(step - function(points)[1:] + function(points)[0]) < 3 * std)
    assert std.max() < largest_error


@pytest.mark.parametrize(
    ("pattern", "options", "runs"),
    [
        ("HILLS.one", {}, 1),
        ("HILLS.one", {"colvar": FOLDER / "COLVAR.one.gz"}, 1),
        ("HILLS.o*", {}, 2),
        ("HILLS.walker?", {}, 1),
        ("HILLS.interval", {"kT": 1}, 1),
    ],
)
def test_hills_give_the_known_surface(pattern, options, runs):
    data = io.read_hills(files(pattern), **options)
    assert (data.independent_runs, data.kT) == (runs, pytest.approx(1, abs=0.03))
    assert_recovers(data)


@pytest.mark.parametrize("pattern", ["HILLS.o*", "HILLS.walker?"])
def test_joining_the_files_changes_nothing(tmp_path, pattern):
    joined = io.read_hills(saved(tmp_path, text(pattern)))
    np.testing.assert_allclose(joined.grads, io.read_hills(files(pattern)).grads, atol=1e-6)


@pytest.mark.parametrize(
    ("pattern", "options"),
    [
        ("HILLS.walker[012]", {}),
        ("HILLS.walker?", {"shared": False}),
        ("HILLS.o*", {"shared": True}),
    ],
)
def test_heights_refute_the_wrong_company(pattern, options):
    with pytest.raises(ValueError, match="do not follow"):
        io.read_hills(files(pattern), **options)


@pytest.mark.filterwarnings("ignore::sklearn_gradspline.exceptions.NoiseWarning")
def test_plain_runs_without_a_clock_have_a_bias_each(tmp_path):
    lines = text("HILLS.interval").splitlines(keepends=True)
    paths = saved(tmp_path, "".join(lines), "".join(lines[:-50]))
    with pytest.warns(InputWarning, match="2 independent runs"):
        data = io.read_hills(paths, kT=1)
    np.testing.assert_array_equal(data.grads, io.read_hills(paths, kT=1, shared=False).grads)
    assert np.std(fitted(data).predict(LINE) - wells(LINE)) < 0.4


def test_the_colvar_of_another_run_is_left_out():
    with pytest.warns(InputWarning, match="another run"):
        data = io.read_hills(files("HILLS.other"), colvar=files("COLVAR.one"))
    np.testing.assert_allclose(data.grads, io.read_hills(files("HILLS.other")).grads, atol=0.02)


def test_a_second_bias_in_the_colvar_is_named(tmp_path):
    header, *rows = text("COLVAR.one").splitlines()
    walled = [f"{row} {max(float(row.split()[1]) - 1, 0):.4f}\n" for row in rows]
    (colvar,) = saved(tmp_path, f"{header} wall.bias\n" + "".join(walled))
    with pytest.warns(InputWarning, match="that wall.bias acted"):
        io.read_hills(files("HILLS.one"), colvar=colvar)


def test_headers_that_change_the_meaning(tmp_path):
    hills, setting = text("HILLS.one"), "#! SET multivariate false\n"
    with pytest.warns(PoorFitWarning, match="setting novel"):
        io.read_hills(saved(tmp_path, hills.replace(setting, f"{setting}#! SET novel 3\n")))
    with pytest.raises(ValueError, match="OPES"):
        io.read_hills(saved(tmp_path, hills.replace("biasf", "logweight")))
    with pytest.raises(ValueError, match="INTERVAL"):
        io.read_hills(files("HILLS.interval") + files("HILLS.one"))
    with pytest.raises(ValueError, match="holds the bias m.bias"):
        io.read_table(FOLDER / "bias.grid.gz")


@pytest.mark.parametrize("headers", [True, False])
def test_windows_on_a_distance_and_an_angle(tmp_path, headers):
    paths = []
    for kind in "xf":
        texts = [text(f"w{i}_pull{kind}.xvg") for i in range(9)]
        texts = texts if headers else [re.sub(r"@.*\n", "", each) for each in texts]
        paths.append(saved(tmp_path, *texts, name=f"w{{}}_pull{kind}.xvg"))
    data = io.read_pull(*paths, kT=KT)
    assert list(data.units.values()) == ["nm", "deg"]
    assert_recovers(data, molecule, PLANE)
    np.testing.assert_array_equal(io.read_pull(*paths, kT=KT, angles=[2]).grads, data.grads)
    with pytest.raises(ValueError, match="from 1 to 2"):
        io.read_pull(*paths, kT=KT, angles=[0])


def test_rows_above_the_first_header_are_hills_too(tmp_path):
    lines = text("HILLS.one").splitlines(keepends=True)
    header = [line for line in lines if line.startswith("#")]
    rows = lines[len(header) :]
    whole = "".join(header + rows[:100] + header + rows[100:])
    cut = "".join(rows[:100] + header + rows[100:])
    expected, found = map(io.read_hills, saved(tmp_path, whole, cut))
    np.testing.assert_allclose(found.grads, expected.grads)
