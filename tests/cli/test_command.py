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

from sklearn_gradspline._cli import fit, pictures
from sklearn_gradspline._cli.main import main

from ..io.test_colvars import write_grids
from ..io.test_umbrella import LINE, write_windows
from ..landscapes import LANDSCAPES

X, G, VARIANCE = LANDSCAPES["double well"].sample(0)
FILES = {"surface.csv", "model.joblib", "summary.json", "report.html"}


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
    assert listing("out") == {*FILES, "a.pmf", "a.pmf.err"}
    write_windows(tmp_path, LINE)
    assert main(["fit", "meta.dat", "--kT", "1", "--out", "out"]) == 0
    assert listing("out") == FILES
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
    Path("out/notes.txt").unlink()

    def full_disk(*arguments):
        raise OSError("No space left on device")

    monkeypatch.setattr(fit, "render", full_disk)
    assert main(["fit", "in.csv", "--period", "9", "--out", "out"]) == 2
    assert (listing(), listing("out")) == ({"in.csv", "out"}, FILES)
    assert Path("out/report.html").read_text("utf-8") == before


def test_help_from_the_module():
    run = subprocess.run(
        [sys.executable, "-m", "sklearn_gradspline", "fit", "--help"],
        capture_output=True,
        text=True,
        check=True,
    )
    assert "examples:\n  gradspline fit" in run.stdout
