"""``gradspline fit``."""

import json
import re
import sys
from argparse import Namespace
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import joblib
import numpy as np

from .._estimators.reference import measured_from
from .._estimators.regressor import GradientSplineRegressor
from .._estimators.search import NodeSearchCV
from .._inputs.arrays import check_positive
from .._report.answer import describe_misfit
from .._report.pictures import NO_PICTURES, can_draw
from .._report.subject import Subject
from .._report.write import report
from .._runtime.findings import Finding, from_record, has_code
from .._runtime.warn import collecting
from .._typing import Array
from ..io import write_colvars
from ..io._text import plain_name
from .console import say, stage, with_flags, write_csv
from .folder import new_folder, require_ours, require_outside
from .inputs import COLVARS, IMAGES, TABLE, Input, numbers, read_input
from .labels import subject_of
from .predict import evaluate

_LATTICE = {1: 361, 2: 73, 3: 25}  # points along each axis of surface.csv, for a simulation


def run_fit(options: Namespace) -> None:
    """Read, fit, look at the result, and write the folder."""
    folder, of_readers = Path(options.out), list[Warning]()
    require_ours(folder)
    require_outside(folder, filter(None, [*options.inputs, options.mask, options.values]))
    if options.kT is not None:
        check_positive(options.kT, "--kT")
    with stage("Reading"), collecting(of_readers):
        given = read_input(options)
    say(f"Read {given.kind}: {given.description}.")
    with new_folder(folder) as draft:
        with stage("Fitting"), collecting([]):  # The model keeps its own findings.
            model = _fit(given, options)
        findings = [from_record(type(each).__name__, str(each)) for each in of_readers]
        findings += model.findings_
        with stage("Writing the results"):
            summary = _write(draft, model, given, options, findings)
    for warning in summary["warnings"]:
        say(f"Warning: {warning}")
    for line in (describe_misfit(summary), summary["verdict"], *summary["answer"]):
        say(line)
    if unvisited := summary["unvisited_rows"]:
        say(
            f"Note: {len(unvisited)} rows of surface.csv lie on ground that was never visited, and "
            "are guesses. summary.json lists them as unvisited_rows."
        )
    say(f"Wrote {folder}: {', '.join(summary['files'])}")
    if not (can_draw() or options.no_report):
        say(f"gradspline: {NO_PICTURES}", sys.stderr)


def _fit(given: Input, options: Namespace) -> Any:
    data, chosen = given.data, _chosen(given, options)
    model: Any = GradientSplineRegressor(**{**data.params, **chosen})
    if options.sweep:
        # The paper's plain fit needs open axes and plain gradients.
        estimator = model if data.params or chosen else None
        stability = "scaled" if estimator is None else None
        model = NodeSearchCV(estimator, stability=stability, n_jobs=options.jobs, verbose=1)
    model.fit(data.X, data.grads, data.sample_cov, **data.fit_params)
    model.coordinate_names_ = given.names
    if options.reference in (None, "min"):
        return model
    point = np.array(numbers(options.reference, "--reference", "0,1.5 or min"))
    if (
        point.shape != (len(given.names),)
        or not np.isfinite(point).all()
        or not model.surface_.inside(point[None])[0]
    ):
        raise ValueError(
            f"--reference is {options.reference!r}. Give a point within {model.bounds_.tolist()}, "
            "or min."
        )
    return measured_from(model, point)


def _fit_first(given: Input, options: Namespace, share: float) -> GradientSplineRegressor:
    """Fit the first share of a simulation, with the same options but without a sweep."""
    assert given.shortened is not None
    data = given.shortened(share)
    model = GradientSplineRegressor(**{**data.params, **_chosen(given, options)})
    return model.fit(data.X, data.grads, data.sample_cov, **data.fit_params)


def _chosen(given: Input, options: Namespace) -> dict[str, Any]:
    """Return the parameters that the options change."""
    chosen = {
        name: getattr(options, name)
        for name in ("noise", "solver")
        if getattr(options, name) != "auto"
    }
    chosen |= {"absolute_sigma": False} if options.weights else {}
    chosen |= {"kinks": None} if options.no_kinks else {}
    if options.bounds is not None:
        rows = [numbers(pair, "--bounds", "0:1,-2:2", ":") for pair in options.bounds.split(",")]
        if len(rows) != len(given.names) or any(len(row) != 2 for row in rows):
            raise ValueError(
                f"--bounds is {options.bounds!r}. Give LO:HI for each of {len(given.names)} axes."
            )
        old = given.data.params
        for row, kind, ends in zip(
            rows, old.get("boundary", []), old.get("bounds", []), strict=False
        ):
            if kind == "periodic" and not np.isclose(np.ptp(row), np.ptp(ends), rtol=1e-3):
                raise ValueError(
                    f"--bounds has {row} on an axis of period {np.ptp(ends):g}. Give one whole "
                    "period."
                )
        chosen["bounds"] = rows
    return chosen


def _write(
    folder: Path, model: Any, given: Input, options: Namespace, findings: list[Finding]
) -> dict[str, Any]:
    subject = subject_of(model, given, options)
    if given.shortened is not None:
        subject = replace(subject, fit_first=partial(_fit_first, given, options))
    free_energy = given.kind not in (TABLE, IMAGES) or (
        options.kT is not None and not _is_alchemical(subject)
    )
    zero = options.reference or ("min" if free_energy else "start")
    model, summary, page = report(
        subject,
        findings,
        zero,
        None if options.no_report else folder,
        with_flags,
        not options.no_report,
    )
    with collecting([]):  # the report has said all that there is to say
        X = _points_to_write(model, given)
        _write_numbers(folder, model, X, given, options, findings)
    simulated = given.kind not in (TABLE, IMAGES)
    summary["unvisited_rows"] = (
        np.flatnonzero(~model.surface_.sampled(X)).tolist() if simulated else []
    )
    joblib.dump(model, folder / "model.joblib")
    if not options.no_report:
        (folder / "report.html").write_text(page, "utf-8", errors="replace")
    summary["coordinates"] = given.names
    summary["files"] = sorted([*(path.name for path in folder.iterdir()), "summary.json"])
    (folder / "summary.json").write_text(json.dumps(summary, indent=1), "utf-8")
    return summary


def _is_alchemical(subject: Subject) -> bool:
    """Whether the free energy runs from a first state, and not from a minimum."""
    return subject.path is not None and (
        len(subject.names) > 1 or bool(re.search("lambda|λ", subject.names[0].lower()))
    )


def _points_to_write(model: Any, given: Input) -> Array:
    """Return the points of the input, or for samples a lattice over them."""
    if given.kind in (TABLE, COLVARS, IMAGES):
        return given.data.X
    lines = np.linspace(model.bounds_[:, 0], model.bounds_[:, 1], _LATTICE[len(given.names)]).T
    return np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1).reshape(-1, len(lines))


def _write_numbers(
    folder: Path, model: Any, X: Array, given: Input, options: Namespace, findings: list[Finding]
) -> None:
    results = evaluate(model, X)
    if given.kind == IMAGES:
        blank = ~given.data.grads.any(axis=1) & has_code(findings, "zero_filled")
        for each in (each for each in findings if each.code == "fill_value"):
            blank |= np.all(given.data.grads == each.data["value"], axis=1)
        for name, key in (("surface", "value"), ("std", "std")):
            image = np.full(given.data.filled.shape, np.nan)
            image[given.data.filled] = np.where(blank, np.nan, results[key])
            np.save(folder / f"{name}.npy", image)
        return
    with (folder / "surface.csv").open("w", encoding="utf-8", newline="") as file:
        write_csv(file, given.names, X, results)
    if given.kind == COLVARS:
        stem = plain_name(options.inputs[0]).rpartition(".")[0] or "surface"
        write_colvars(folder / f"{stem}.pmf", model, given.data)
