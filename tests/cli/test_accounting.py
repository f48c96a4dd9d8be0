"""What the command makes of names, tags and whole simulations."""

import json
from pathlib import Path

import numpy as np
import pytest
import tifffile

from sklearn_gradspline._cli.main import main

from ..io.test_programs import files

Y, X = np.mgrid[-15.5:16, -15.5:16]


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def fit(*words):
    assert main(["fit", *map(str, words), "--no-report", "--out", "out"]) == 0
    return json.loads(Path("out/summary.json").read_text("utf-8"))


def bowl(stretch):
    """Return the heights, and the slopes along the columns and along the rows."""
    slopes = np.random.default_rng(0).normal([X / 16, stretch * Y / 16], 0.01)
    return (X**2 + stretch * Y**2) / 32, *slopes


def fit_line(slope, low, high, *options):
    x = np.linspace(low, high, 150)
    rows = np.c_[x, np.random.default_rng(0).normal(slope(x), 0.3), 0.3 + 0 * x]
    np.savetxt("in.csv", rows, delimiter=",", header="x,dF/dx,err", comments="")
    return fit("in.csv", "--kT", 1, *options)


@pytest.mark.parametrize(("x_axis", "grade"), [(1, "corrected"), (0, "good")])
def test_the_curl_says_which_axis_x_is(x_axis, grade):
    heights, *slopes = (image if x_axis else image.T for image in bowl(2))
    for name, slope in zip("xy", slopes, strict=True):
        np.save(f"slope_{name}.npy", slope)
    assert fit("slope_x.npy", "slope_y.npy")["grade"] == grade
    assert np.std(np.load("out/surface.npy") - heights) < 0.05


def test_a_round_bowl_leaves_the_order_to_the_user():
    for name, slope in zip("xy", bowl(1)[1:], strict=True):
        np.save(f"d{name}.npy", slope)
    assert "--keep-order" in fit("dx.npy", "dy.npy")["warnings"][0]
    assert fit("dx.npy", "dy.npy", "--keep-order")["grade"] == "good"


def test_a_tiffs_no_data_value_and_scale():
    heights, along_x, along_y = bowl(1)
    metadata = '<GDALMetadata><Item name="SCALE" role="scale">0.001</Item></GDALMetadata>'
    for name, slope in (("y", along_y), ("x", along_x)):
        image = np.where(heights < 7, np.rint(1000 * slope), -1500).astype(np.int16)
        tags = [(42112, "s", 0, metadata, True), (42113, "s", 0, "-1500", True)]
        tifffile.imwrite(f"{name}.tif", image, extratags=tags)
    fit("y.tif", "x.tif")
    surface = np.load("out/surface.npy")
    np.testing.assert_array_equal(np.isnan(surface), heights >= 7)
    assert np.nanstd(surface - heights) < 0.05


def test_an_input_inside_the_output_survives(capsys):
    fit_line(np.cos, 0, 5)
    before = Path("out/surface.csv").read_bytes()
    assert main(["fit", "out/surface.csv", "--x", "x", "--grad", "value", "--out", "out"]) == 2
    assert "holds the input" in capsys.readouterr().err
    assert Path("out/surface.csv").read_bytes() == before


def test_the_leading_difference_as_the_run_goes_on():
    summary = fit(*files("HILLS.walker?"))
    growing = summary["convergence"]
    assert growing["share"][-3:] == [0.75, 0.875, 1.0]
    assert growing["value"][-1] == pytest.approx(summary["minima"][1]["value"])
    assert growing["std"][0] > 1.5 * growing["std"][-1]
    assert np.all(np.abs(np.subtract(growing["value"], 2.0)) < 3 * np.array(growing["std"]))


def test_a_binding_profile_has_a_depth():
    summary = fit_line(lambda x: 24 * x * np.exp(-2 * x**2), -0.5, 4)
    assert summary["answer"][0].startswith("The well is")
    assert summary["well_depth"]["value"] == pytest.approx(6, abs=0.3)
    assert "well_depth" not in fit_line(lambda x: 4 * x, -2, 2)


def test_a_basin_with_a_flat_floor_is_listed_once():
    def slope(x):  # A narrow well at 0, and one at height 1 whose floor runs from 2 to 5.
        rises = {-0.5: -5, 0.5: 4, 1.5: -3, 5.5: 4}
        bells = (h * np.exp(-(((x - c) / 0.2) ** 2)) for c, h in rises.items())
        return sum(bells) / (0.2 * np.pi**0.5)

    minima = fit_line(slope, -1, 6)["minima"]
    assert [minimum["value"] for minimum in minima] == pytest.approx([0, 1], abs=0.3)


def test_a_fraction_is_no_number_of_a_coordinate(capsys):
    pull_files = sorted(Path(__file__).parents[1].glob("programs/w*_pull?.xvg.gz"))
    assert (
        main(["fit", *map(str, pull_files), "--kT", "2.5", "--angles", "1.5", "--out", "out"]) != 0
    )
    assert "--angles is 1.5" in capsys.readouterr().err


def test_a_tiff_with_a_scale_of_zero_is_refused(capsys):
    metadata = '<GDALMetadata><Item name="SCALE" role="scale">0</Item></GDALMetadata>'
    for name, slope in zip("xy", bowl(1)[1:], strict=True):
        tifffile.imwrite(f"{name}.tif", slope, extratags=[(42112, "s", 0, metadata, True)])
    assert main(["fit", "y.tif", "x.tif", "--out", "out"]) == 2
    assert "scale of 0" in capsys.readouterr().err


def test_a_frame_that_does_not_apply_is_named(capsys):
    fit_line(np.cos, 0, 3, "--frame", 2)
    assert "--frame was ignored" in capsys.readouterr().out
