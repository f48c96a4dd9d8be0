"""A fit explains itself, whichever estimator made it."""

import pickle
import re
import warnings
from pathlib import Path

import numpy as np
import pytest
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import cross_val_score
from sklearn.preprocessing import StandardScaler

from sklearn_gradspline import (
    GradientSplineRegressor,
    NodeSearchCV,
    TransformedCoordinatesRegressor,
    write_report,
)
from sklearn_gradspline._runtime.findings import CODES, OTHER

from ..helpers import jackknife, sample, wave

X, G, COV = sample(n=120)
ESTIMATORS = [
    GradientSplineRegressor(),
    NodeSearchCV(GradientSplineRegressor(), {"n_nodes": [4, 5]}),
    TransformedCoordinatesRegressor(GradientSplineRegressor(), StandardScaler()),
]


def codes(*data, **fit_params):
    with warnings.catch_warnings(action="ignore"):
        model = GradientSplineRegressor().fit(*data, **fit_params)
    return {finding.code: finding for finding in model.findings_}


@pytest.mark.parametrize("model", ESTIMATORS, ids=lambda model: type(model).__name__)
def test_every_estimator_answers_alike(model, tmp_path):
    with pytest.raises(NotFittedError):
        model.summary()
    with pytest.warns(UserWarning, match="rows 7") as caught:
        model.fit(X, G + 9 * (np.arange(120) == 7)[:, None], COV)
    ((code, severity, message, data),) = model.findings_
    assert (code, severity, data) == ("outliers", "corrected", {"count": 1})
    assert [message in str(each.message) for each in caught] == [True]
    assert model.chi2_ / model.dof_ == pytest.approx(1, abs=0.25)
    assert len({len(column) for column in model.candidates_.values()}) == 1
    text = model.summary()
    assert all(part in text for part in ("120 points on 2 axes", "banded", "outliers (corrected)"))
    assert len(text.splitlines()) < 40
    assert pickle.loads(pickle.dumps(model)).summary() == text
    summary = write_report(tmp_path, model)
    assert (summary["grade"], summary["findings"][0]["code"]) == ("corrected", "outliers")


def test_the_manual_lists_every_code():
    page = (Path(__file__).parents[2] / "docs" / "findings.md").read_text("utf-8")
    page = page.split("## Candidates")[0]
    assert set(re.findall(r"^\| `(\w+)` \|", page, re.MULTILINE)) == {*CODES, OTHER}


@pytest.mark.parametrize("seed", range(5))
def test_shuffled_rows_show_no_signal(seed):
    assert "no_signal" in codes(X, np.random.default_rng(seed).permutation(G))


def test_a_plane_is_no_fault_if_it_is_exact_or_has_errors():
    plane = np.ones((120, 2))
    assert not codes(X, plane)
    assert not codes(X, np.random.default_rng(0).normal(plane, 0.1), 0.01)


def test_three_slopes_test_nothing():
    assert codes([[0], [1], [2]], [1, -1, 2])["too_few_points"].severity == "doubtful"


@pytest.mark.parametrize("value_var", [None, 1e-6])
@pytest.mark.parametrize(("factor", "words"), [(-1, "forces"), (4.184, "units"), (0.5, "units")])
def test_values_name_a_sign_or_a_unit(factor, words, value_var):
    found = codes(X, G / factor, values=wave(X)[0], value_var=value_var)["values_disagree"]
    assert words in found.message
    assert found.data["coefficient"] == pytest.approx(factor, rel=0.03)


def test_noisy_values_do_not_disagree():
    values = np.random.default_rng(0).normal(wave(X)[0], 1.0)
    assert not codes(X, G, COV, values=values)


def test_scoring_replicas_without_routing_says_to_turn_it_on():
    model = GradientSplineRegressor(4).fit(X, replicas=jackknife(G, COV, 30))
    with pytest.raises(ValueError, match="enable_metadata_routing"):
        model.score(X)


def test_a_reference_point_that_a_fold_does_not_reach():
    x = np.linspace(0, 1, 40)[:, None]
    model = GradientSplineRegressor(reference_point=[0.0])
    assert cross_val_score(model, x, 2 * x, cv=2, error_score="raise") == pytest.approx([1, 1])
    with pytest.raises(ValueError, match="reference_point is"):
        model.fit(x + 10, x)
