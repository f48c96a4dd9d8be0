"""``gradspline fit``."""

import json
import sys
from argparse import Namespace
from pathlib import Path
from typing import Any

import joblib
import numpy as np

from .. import __version__
from .._estimators.regressor import GradientSplineRegressor
from .._estimators.search import NodeSearchCV
from .._inputs.arrays import check_positive
from .._typing import Array
from ..io import write_colvars
from ..io._text import plain_name
from .console import collecting, say, stage, write_csv
from .folder import MAKER, new_folder, require_ours
from .inputs import Input, read_input
from .pictures import NO_PICTURES, can_draw, draw_all
from .predict import evaluate
from .report import describe_misfit, render
from .survey import survey, verdict

_LATTICE = {1: 361, 2: 73}  # points along each axis of surface.csv, for umbrella windows


def run_fit(options: Namespace) -> None:
    """Read, fit, look at the result, and write the folder."""
    folder, findings = Path(options.out), list[Warning]()
    require_ours(folder)
    if options.kT is not None:
        check_positive(options.kT, "--kT")
    with stage("Reading"), collecting(findings):
        given = read_input(options)
    say(f"Read {given.kind}: {given.description}.")
    with new_folder(folder) as draft:
        with stage("Fitting"), collecting(findings):
            model = _fit(given, options)
        for finding in findings:
            say(f"{type(finding).__name__}: {finding}")
        if not findings:
            say("Noise: nothing unusual was found.")
        with stage("Writing the report"):
            summary = _write(draft, model, given, options, findings)
    say(describe_misfit(summary))
    say(summary["verdict"])
    say(
        f"The surface spans {summary['range']:.4g}, with a typical error of "
        f"{summary['typical_std']:.2g}."
    )
    for route in summary["barriers"]:
        say(
            f"Barrier from minimum 1 to {route['to']}: {route['barrier']:.4g} +- {route['std']:.2g}"
        )
    say(f"Wrote {folder}: {', '.join(summary['files'])}")
    if not can_draw():
        say(f"gradspline: {NO_PICTURES}", sys.stderr)


def _fit(given: Input, options: Namespace) -> Any:
    data = given.data
    model: Any = GradientSplineRegressor(**data.params, noise=options.noise)
    if options.sweep:
        # The paper's plain fit needs open axes and plain gradients.
        estimator = model if data.params or options.noise == "stated" else None
        stability = "scaled" if estimator is None else None
        model = NodeSearchCV(estimator, stability=stability, n_jobs=options.jobs, verbose=1)
    model.fit(data.X, data.grads, data.sample_cov, **data.fit_params)
    model.coordinate_names_ = given.names
    return model


def _points(model: Any, given: Input) -> Array:
    if given.kind != "WHAM metadata":
        return given.data.X
    count = _LATTICE[len(model.bounds_)]
    lines = [np.linspace(low, high, count) for low, high in model.bounds_]
    return np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1).reshape(-1, len(lines))


def _write(
    folder: Path, model: Any, given: Input, options: Namespace, findings: list[Warning]
) -> dict[str, Any]:
    X, remarks = _points(model, given), list[Warning]()
    with collecting(remarks):
        results, seen = evaluate(model, X), survey(model, options.kT)
        pictures = draw_all(model, given, seen)
        if given.kind == "Colvars files":
            stem = plain_name(options.inputs[0]).rpartition(".")[0] or "surface"
            write_colvars(folder / f"{stem}.pmf", model, given.data)
    with (folder / "surface.csv").open("w", encoding="utf-8", newline="") as file:
        write_csv(file, given.names, X, results)
    joblib.dump(model, folder / "model.joblib")

    best, sampled = getattr(model, "best_estimator_", model), model.surface_.sampled(X)
    grade, sentence = verdict(findings)
    summary = {
        "made_by": MAKER,
        "version": __version__,
        "inputs": options.inputs,
        "read": f"{given.kind}: {given.description}",
        "coordinates": given.names,
        "grade": grade,
        "verdict": sentence,
        "chi2": float(best.chi2_),
        "dof": float(best.dof_),
        "errors_given": given.data.sample_cov is not None and best.absolute_sigma,
        "warnings": list(map(str, findings)),
        "remarks": list(map(str, remarks)),
        "reference_point": model.reference_point_.tolist(),
        "range": float(np.ptp(results["value"][sampled])),
        "typical_std": float(np.median(results["std"][sampled])),
        "noise_scale": model.noise_scale_.tolist(),
        "noise_correlation": model.noise_correlation_.tolist(),
        "outliers": np.flatnonzero(model.outliers_).tolist(),
        "kinks": [positions.tolist() for positions in model.kinks_],
        **seen.as_lists(),
        "files": sorted([*(path.name for path in folder.iterdir()), "report.html", "summary.json"]),
    }
    (folder / "report.html").write_text(render(summary, pictures), "utf-8", errors="replace")
    (folder / "summary.json").write_text(json.dumps(summary, indent=1), "utf-8")
    return summary
