"""The figures that a user came for, in words."""

from collections.abc import Sequence
from math import floor, isfinite, log10
from typing import Any

_MOST_NAMED = 4  # coordinates of a point
_MATTERS = 0.05  # the importance of an axis that is named


def answer(summary: dict[str, Any], free_energy: bool) -> list[str]:
    """Return the answer, and then a few lines more."""
    names, label, unit = summary["coordinates"], summary["label"], f" {summary['unit']}".rstrip()
    lines, minima = [], summary["minima"]
    basins = [
        f"Barrier from minimum 1 to {b['to']}: {plus_minus(b['barrier'], b['std'])}{unit}"
        for b in summary["barriers"]
    ]
    if len(minima) > 1:
        basins.insert(
            0,
            f"Minimum 2 lies {plus_minus(minima[1]['value'], minima[1]['std'])}{unit} above "
            "minimum 1",
        )
        basins.append(
            f"Minimum 1 is at {place(names, minima[0]['X'])}, and minimum 2 at "
            f"{place(names, minima[1]['X'])}."
        )
    if free_energy and (well := summary.get("well_depth")):
        basins[:0] = [
            f"The well is {plus_minus(well['value'], well['std'])}{unit} deep",
            f"That is from its minimum at {place(names, well['from'])} to the plateau at "
            f"{place(names, well['to'])}.",
        ]
    if step := summary.get("difference"):
        symbol = f"Δ{label}" if len(label) <= 2 else f"Change in {label}"
        lines.append(f"{symbol} = {plus_minus(step['value'], step['std'])}{unit}")
        if "stat" in step:
            lines.append(
                f"The error's statistical part is {step['stat']:.2g}, and its systematic part "
                f"{step['sys']:.2g}."
            )
        lines.append(f"That is from {place(names, step['from'])} to {place(names, step['to'])}.")
    span = (
        f"The range of {label} is {summary['range']:.4g}{unit}, with a typical error of "
        f"{summary['typical_std']:.2g}"
    )
    if free_energy or (basins and not lines):
        lines = [*basins, *lines] or [span]
    lines = lines or [span]
    if "typical_stat" in summary and not step:
        lines.append(
            f"The typical error is {summary['typical_stat']:.2g} statistical, and "
            f"{summary['typical_sys']:.2g} systematic."
        )
    if summary["importances"]:
        ranked = sorted(zip(summary["importances"], names, strict=True), reverse=True)[:_MOST_NAMED]
        lines.append(
            "It varies most with "
            + ", ".join(
                f"{name} ({share:.0%})"
                for share, name in ranked
                if share > _MATTERS or share == ranked[0][0]
            )
            + "."
        )
    return lines


def place(names: Sequence[str], point: Sequence[float]) -> str:
    """Name a point."""
    told = [f"{name} = {x:.4g}" for name, x in zip(names, point, strict=True)]
    return ", ".join(told[:_MOST_NAMED]) + ", and so on" * (len(told) > _MOST_NAMED)


def describe_misfit(summary: dict[str, Any]) -> str:
    """Give χ², if there were errors to judge it by."""
    if not summary["errors_given"]:
        return "The size of the noise was estimated from the residuals."
    if summary["dof"] < 1:
        return "The points are too few to test their errors."
    reduced = summary["chi2"] / summary["dof"]
    return (
        f"χ²/dof is {reduced:.3g} by the errors as given, with {summary['dof']:.0f} degrees of "
        "freedom. Right errors give about 1."
    )


def plus_minus(value: float, error: float) -> str:
    """Round to two digits of the error."""
    if not (error > 0 and isfinite(error)):
        return f"{value:.4g}"
    decimals = 1 - floor(log10(error))
    if not 0 <= decimals <= 8:
        return f"{value:.5g} ± {error:.2g}"
    return f"{value:.{decimals}f} ± {error:.{decimals}f}"
