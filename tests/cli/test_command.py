"""The gradspline command."""

import io
import json
import subprocess
import sys
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytest
import tifffile

from sklearn_gradspline._cli import fit
from sklearn_gradspline._cli.main import main
from sklearn_gradspline._report import pictures

from ..io import test_biased
from ..io.test_colvars import write_grids
from ..io.test_umbrella import LINE, write_windows
from ..landscapes import LANDSCAPES

X, G, VARIANCE = LANDSCAPES["double well"].sample(0)
FILES = {
    "surface.csv",
    "model.joblib",
    "summary.json",
    "report.html",
    "surface.pdf",
    "residuals.pdf",
}


@pytest.fixture(autouse=True)
def table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_table("x")


def write_table(name):
    pd.DataFrame({name: X[:, 0], "slope": G[:, 0], "error": VARIANCE**0.5}).to_csv(
        "in.csv", index=False
    )


def summary():
    return json.loads(Path("out/summary.json").read_text("utf-8"))


def listing(folder="."):
    return {path.name for path in Path(folder).iterdir()}


def test_fit_and_predict(capsys):
    assert main(["fit", "in.csv", "--out", "out"]) == 0
    assert "60 rows, with coordinates x; gradients slope; errors error" in capsys.readouterr().out
    assert listing("out") == FILES
    written = pd.read_csv("out/surface.csv")
    np.testing.assert_allclose(
        written.to_numpy().T, [X[:, 0], *joblib.load("out/model.joblib").predict(X, True)]
    )
    assert (summary()["warnings"], len(summary()["minima"]), len(summary()["barriers"])) == (
        [],
        2,
        1,
    )
    assert Path("out/report.html").read_text("utf-8").count("data:image/png") == 2
    assert main(["predict", "out/model.joblib", "in.csv"]) == 0
    pd.testing.assert_frame_equal(pd.read_csv(io.StringIO(capsys.readouterr().out)), written)


def test_colvars_wham_and_a_sweep(tmp_path):
    write_grids(tmp_path)
    assert main(["fit", "a.grad", "--kT", "1", "--out", "out"]) == 0
    assert listing("out") == {
        *FILES,
        "a.pmf",
        "a.pmf.err",
        *listing("out") & {"path.pdf", "profiles.pdf"},
    }
    write_windows(tmp_path, LINE)
    assert main(["fit", "meta.dat", "--kT", "1", "--out", "out"]) == 0
    assert listing("out") == {*FILES, "convergence.pdf"}
    assert main(["fit", "in.csv", "--sweep", "--out", "out"]) == 0
    assert list(pd.read_csv("out/surface.csv")) == ["x", "value", "std", "stat", "sys"]


def test_names_stay_text(capsys):
    name = "=1+1<script>alert(1)</script>$_$"
    write_table(name)
    assert main(["fit", "in.csv", "--x", "0", "--grad", "slope", "--out", "out"]) == 0
    assert "<script" not in Path("out/report.html").read_text("utf-8")
    assert pd.read_csv("out/surface.csv").columns[0] == f"'{name}"
    assert main(["predict", "out/model.joblib", "out/surface.csv"]) == 0


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("fit missing.csv --out out", "missing.csv: No such file"),
        ("fit in.csv --x z --grad slope --out out", "'z' in x is not a column"),
        ("fit in.csv --period wide --out out", "--period is 'wide'"),
        ("fit in.csv --kT 0 --out out", "--kT is 0"),
        ("fit in.csv --spacing 2 --out out", "does not apply"),
        ("fit in.csv --bounds 0:1,0:1 --out out", "Give LO:HI"),
        ("fit in.csv --reference 99 --out out", "--reference is '99'"),
        ("fit in.csv --out in.csv", "is a file"),
        ("fit in.csv --out .", "working folder"),
        ("predict in.csv in.csv", "cannot be loaded"),
    ],
)
def test_bad_input_gets_one_line_and_leaves_nothing(arguments, message, capsys):
    assert main(arguments.split()) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert listing() == {"in.csv"}


def test_a_folder_is_replaced_only_if_it_is_ours_and_only_whole(monkeypatch):
    monkeypatch.setattr(pictures, "find_spec", lambda name: None)
    assert main(["fit", "in.csv", "--out", "out"]) == 0
    before = Path("out/report.html").read_text("utf-8")
    assert "sklearn-gradspline[cli]" in before
    Path("out/notes.txt").write_text("mine")
    assert main(["fit", "in.csv", "--out", "out"]) == 2
    assert Path("out/notes.txt").read_text() == "mine"
    Path("out/notes.txt").unlink()

    def full_disk(*arguments):
        raise OSError("No space left on device")

    monkeypatch.setattr(fit, "write_csv", full_disk)
    assert main(["fit", "in.csv", "--period", "9", "--out", "out"]) == 2
    assert (listing(), listing("out")) == (
        {"in.csv", "out"},
        {name for name in FILES if "pdf" not in name},
    )
    assert Path("out/report.html").read_text("utf-8") == before


def test_help_from_the_module():
    run = subprocess.run(
        [sys.executable, "-m", "sklearn_gradspline", "fit", "--help"],
        capture_output=True,
        text=True,
        check=True,
    )
    assert "examples:\n  gradspline fit" in run.stdout


def test_foreign_files_stop_the_command_before_and_after_the_fit(monkeypatch, capsys):
    Path("out").mkdir()
    Path("out/mine").touch()
    assert main(["fit", "missing.csv", "--out", "out"]) == 2
    assert "did not make" in capsys.readouterr().err
    Path("out/mine").unlink()
    monkeypatch.setattr(fit, "write_csv", lambda *arguments: Path("out/mine").touch())
    assert main(["fit", "in.csv", "--no-report", "--out", "out"]) == 2
    assert listing("out") == {"mine"}


def test_options_reach_the_fit_and_the_folder_keeps_its_mode():
    Path("out").mkdir(0o750)
    options = (
        "--x x --force slope --err error --bounds -3:3 --reference -1 --weights --no-kinks "
        "--solver banded"
    )
    assert (
        main(
            ["fit", "in.csv", *options.split(), "--no-report", "--label", "G (eV)", "--out", "out"]
        )
        == 0
    )
    model = joblib.load("out/model.joblib")
    assert (model.absolute_sigma, model.kinks, model.bounds_.tolist()) == (False, None, [[-3, 3]])
    assert np.ravel(model.predict([[-1]], return_std=True)) == pytest.approx([0, 0], abs=1e-9)
    assert np.corrcoef(model.predict_gradient(X)[:, 0], G[:, 0])[0, 1] < -0.9
    assert summary()["answer"][0].startswith("ΔG = ")
    assert listing("out") == {"surface.csv", "model.joblib", "summary.json"}
    assert sys.platform == "win32" or Path("out").stat().st_mode & 0o777 == 0o750


def test_hills_and_pull_files_start_at_their_lowest_minimum(tmp_path):
    Path("HILLS").write_text(test_biased.RUN.text(test_biased.ROWS))
    pulls = [str(path) for own in test_biased.write_pull(tmp_path, degrees=True) for path in own]
    for arguments in (["HILLS"], [*pulls, "--kT", "1", "--period", "360"]):
        assert main(["fit", *arguments, "--no-report", "--out", "out"]) == 0
        assert 0 <= pd.read_csv("out/surface.csv").value.min() < 0.01
        assert summary()["answer"][0].startswith("Minimum 2 lies")


def test_slope_images():
    y, x = np.indices((30, 40)) * np.array([0.1, 0.2])[:, None, None]
    slopes, mask = np.random.default_rng(0).normal([2 * y, np.cos(x)], 0.01), x + y < 9
    tifffile.imwrite("y.tif", slopes[0])
    for name, array in {"x": slopes[1], "both": np.moveaxis(slopes, 0, -1), "mask": mask}.items():
        np.save(name, array)
    for files in (["y.tif", "x.npy"], ["both.npy", "--no-report"]):
        assert (
            main(["fit", *files, "--spacing", "0.1,0.2", "--mask", "mask.npy", "--out", "out"]) == 0
        )
        np.testing.assert_array_equal(np.isfinite(np.load("out/std.npy")), mask)
        assert np.nanstd(np.load("out/surface.npy") - y**2 - np.sin(x)) < 0.003
    assert main(["fit", "x.npy", "--out", "out"]) == 2


def test_slope_images_with_known_heights_and_a_stencil():
    height = np.random.default_rng(0).normal(size=(30, 40)).cumsum(axis=0) + 50
    mask, known = np.ones(height.shape, bool), np.full(height.shape, np.nan)
    mask[:8, :8], known[[10, 25], [5, 30]] = False, height[[10, 25], [5, 30]]
    slopes = [np.roll(height, -1, d) - height for d in (0, 1)]
    for name, array in {"y": slopes[0], "x": slopes[1], "mask": mask, "known": known}.items():
        np.save(name, array)
    given = ["fit", "y.npy", "x.npy", "--mask", "mask.npy", "--stencil", "forward", "--out", "out"]
    assert main([*given, "--values", "known.npy"]) == 0
    assert "known values fix the level" in Path("out/report.html").read_text("utf-8")
    np.testing.assert_allclose(
        np.load("out/surface.npy"), np.where(mask, height, np.nan), atol=1e-3
    )
    assert main([*given, "--values", "mask.npy"]) == 2


@pytest.mark.skipif(not Path("/dev/stdin").exists(), reason="needs /dev/stdin")
def test_a_pipe_in_and_a_reader_that_leaves():
    command = [
        sys.executable,
        "-m",
        "sklearn_gradspline",
        "fit",
        "/dev/stdin",
        "--no-report",
        "--out",
        "out",
    ]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as child:
        child.stdout.close()
        child.stdin.write(Path("in.csv").read_bytes())
    assert (child.returncode, summary()["grade"]) == (0, "good")


def test_advice_names_the_flags(capsys):
    pd.read_csv("in.csv").eval("error = error / 2").to_csv("in.csv", index=False)
    assert main(["fit", "in.csv", "--no-report", "--out", "out"]) == 0
    printed = capsys.readouterr().out
    assert "--weights" in printed
    assert "absolute_sigma" not in printed
