"""The page, as Python users get it."""

import pickle
from pathlib import Path

import numpy as np
import pytest
from sklearn.preprocessing import StandardScaler

from sklearn_gradspline import (
    GradientSplineRegressor,
    NodeSearchCV,
    SurfaceDisplay,
    TransformedCoordinatesRegressor,
    analysis,
    datasets,
    write_report,
)

from ..helpers import jackknife, sample
from ..landscapes import LANDSCAPES
from ..surrogates import draw, few_matter

pytestmark = pytest.mark.filterwarnings("ignore::sklearn_gradspline.exceptions.GradSplineWarning")


def report(tmp_path, model, *data, **options):
    model.fit(*data, **{key: value for key, value in options.items() if key not in ("kT", "label")})
    return write_report(tmp_path / "page.html", model, *data, **options), (
        tmp_path / "page.html"
    ).read_text("utf-8")


@pytest.mark.parametrize("name", ["benzene_vdw", "abfe_complex"])
def test_a_line_or_a_path_leads_with_its_difference(tmp_path, name):
    leg = datasets.load_alchemical(name)
    summary, page = report(
        tmp_path, GradientSplineRegressor(), leg.X, leg.grads, leg.sample_cov, label="F (kT)"
    )
    step = summary["difference"]
    assert (step["from"], step["to"]) == (leg.X[0].tolist(), leg.X[-1].tolist())
    assert abs(step["value"] - leg.f_mbar[-1]) < step["std"] < 0.2
    assert page.index("ΔF = ") < page.index("The fit is good")
    assert page.count("χ²") == 1
    for point in summary["measure_next"]["X"]:  # on the path, at most one λ is under way
        assert np.count_nonzero(np.mod(point, 1)) <= 1


def test_a_sweep_shows_both_parts_of_its_error(tmp_path):
    leg = datasets.load_alchemical("benzene_vdw")
    summary, page = report(tmp_path, NodeSearchCV(), leg.X, leg.grads, leg.sample_cov)
    step = summary["difference"]
    assert np.hypot(step["stat"], step["sys"]) == pytest.approx(step["std"])
    assert "systematic part" in page


@pytest.mark.parametrize(
    "model",
    [
        GradientSplineRegressor(),
        NodeSearchCV(GradientSplineRegressor()),
        TransformedCoordinatesRegressor(GradientSplineRegressor(), StandardScaler()),
    ],
)
def test_a_free_energy_starts_at_its_lowest_minimum(tmp_path, model):
    summary, _ = report(tmp_path, model, *LANDSCAPES["double well"].sample(0), kT=1)
    assert (
        summary["reference_point"] == summary["minima"][0]["X"] != model.reference_point_.tolist()
    )
    assert len(summary["minima"]) == 2


@pytest.mark.parametrize(
    ("factor", "params", "grade", "words"),
    [
        (1, {}, "good", "χ²/dof"),
        (0.3, {}, "corrected", "widened"),
        (1e-3, {}, "doubtful", "too much to correct"),
        (100, {}, "corrected", "too large"),
        (1, {"boundary": "periodic", "bounds": [(0, 360)] * 2}, "doubtful", "look like radians"),
    ],
)
def test_the_verdict_is_earned(tmp_path, factor, params, grade, words):
    X, G, cov = sample(n=80)
    summary, page = report(tmp_path, GradientSplineRegressor(**params), X, G, factor * cov)
    assert summary["grade"] == grade
    assert words in page


def test_many_axes_get_importances(tmp_path):
    summary, page = report(tmp_path, GradientSplineRegressor(), *draw(few_matter, 6, 60, 0.02))
    assert np.argmax(summary["importances"]) == 2
    assert "varies most with coordinate 3" in page


def test_replicas_alone_a_model_alone_and_an_old_one(tmp_path):
    X, G, cov = sample(n=60)
    model = GradientSplineRegressor().fit(X, replicas=jackknife(G, cov, 40))
    old = pickle.loads((Path(__file__).parents[1] / "saved/format1/default.pkl").read_bytes())
    for fit, data, pictures in (
        (model, {"X": X, "replicas": jackknife(G, cov, 40)}, 2),
        (model, {}, 1),
        (old, {}, 1),
    ):
        write_report(tmp_path, fit, **data, label="<b>$_$")
        page = (tmp_path / "report.html").read_text("utf-8")
        assert (page.count("data:image"), "<b>" in page) == (pictures, False)
    with pytest.raises(ValueError, match="no folder"):
        write_report(tmp_path / "missing/page.html", model)


def test_maps_blank_the_ground_without_data_and_slices_keep_their_own_minima():
    X, G, cov = sample(n=600)
    corner = X.sum(axis=1) < 1
    display = SurfaceDisplay.from_estimator(
        GradientSplineRegressor().fit(X[corner], G[corner], cov[corner])
    )
    assert display.sampled[0, [10, -1], [10, -1]].tolist() == [True, False]
    X = np.random.default_rng(0).uniform(-1, 1, (300, 3))
    bowl = GradientSplineRegressor().fit(X, np.random.default_rng(1).normal(X, 0.01), 1e-4)
    display = SurfaceDisplay.from_estimator(
        bowl, features=[0, 1], stationary=analysis.stationary_points(bowl), grid_resolution=9
    )
    assert [len(ax.texts) for ax in display.axes_[0]] == [0, 1, 0]
