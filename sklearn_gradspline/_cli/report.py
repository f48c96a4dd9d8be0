"""report.html: one page that needs no other file. All text goes through ElementTree's escaping."""

from base64 import b64encode
from collections.abc import Iterable, Sequence
from math import floor, isfinite, log10
from typing import Any
from xml.etree.ElementTree import Element, SubElement, tostring

from .pictures import NO_PICTURES

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c1c1c; background: #fff; max-width: 60rem;
       margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h1 { font-size: 1.6rem } h2 { font-size: 1.2rem; margin-top: 2rem }
img { max-width: 100%; height: auto } li { margin: .3rem 0 } .note { color: #555 }
.verdict { padding: .7rem 1rem; border-left: .4rem solid; font-weight: 600 }
.good { border-color: #2e7d32; background: #edf7ee }
.corrected { border-color: #b26a00; background: #fff6e5 }
.doubtful { border-color: #c62828; background: #fdeeee }
.table { overflow-x: auto; margin: 1rem 0 }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .25rem .9rem; text-align: right; border-bottom: 1px solid #ddd;
         white-space: nowrap }
"""
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def render(summary: dict[str, Any], pictures: dict[str, bytes]) -> str:
    """Return the page for a summary."""
    page = Element("html", lang="en")
    head, body = SubElement(page, "head"), SubElement(page, "body")
    SubElement(head, "meta", charset="utf-8")
    SubElement(head, "meta", name="viewport", content="width=device-width, initial-scale=1")
    SubElement(head, "meta", {"http-equiv": "Content-Security-Policy", "content": _POLICY})
    title = f"Surface from {', '.join(summary['inputs'])}"
    _add(head, "title", title)
    _add(head, "style", _STYLE)
    _add(body, "h1", title)
    _add(body, "p", summary["verdict"], f"verdict {summary['grade']}")
    _list(body, summary["warnings"])
    _add(body, "p", f"Read {summary['read']}.")
    if not pictures:
        _add(body, "p", NO_PICTURES, "note")
    for section in (_surface, _residuals, _basins, _next):
        section(body, summary, pictures)
    footer = f"sklearn-gradspline {summary['version']}. Errors are one standard deviation."
    _add(body, "p", footer, "note")
    return "<!doctype html>\n" + tostring(page, encoding="unicode", method="html") + "\n"


def describe_misfit(summary: dict[str, Any]) -> str:
    """Give χ², if there were errors to judge it by."""
    if not summary["errors_given"]:
        return "The size of the noise was estimated from the residuals."
    return f"chi2/dof is {summary['chi2']:.5g} / {summary['dof']:.5g}, by the errors as given."


def _surface(body: Element, summary: dict[str, Any], pictures: dict[str, bytes]) -> None:
    _add(body, "h2", "The surface and its error")
    _picture(body, pictures, "surface", "The fitted surface and its standard error")
    place = ", ".join(
        f"{n} = {x:.4g}"
        for n, x in zip(summary["coordinates"], summary["reference_point"], strict=True)
    )
    text = (
        f"The surface spans {summary['range']:.4g}, with a typical error of "
        f"{summary['typical_std']:.2g}. Both are measured from {place}, where the error is zero."
    )
    _add(body, "p", text)
    if "profile 0" in pictures:
        _add(body, "p", "The free energy along each axis, with the others integrated out:")
    for d, name in enumerate(summary["coordinates"]):
        _picture(body, pictures, f"profile {d}", f"The free energy projected on {name}")


def _residuals(body: Element, summary: dict[str, Any], pictures: dict[str, bytes]) -> None:
    _add(body, "h2", "Residuals")
    _picture(body, pictures, "residuals", "Measured against fitted gradients, and their pulls")
    expected = "and should follow the curve or be a little narrower"
    if any(summary["noise_correlation"]):
        expected = "which were widened for shared noise, so they are narrower than the curve"
    text = f"{describe_misfit(summary)} The pulls are in units of the errors used, {expected}."
    _add(body, "p", text)
    _picture(body, pictures, "sweep", "The node sets of the sweep")


def _basins(body: Element, summary: dict[str, Any], pictures: dict[str, bytes]) -> None:
    _add(body, "h2", "Minima and barriers")
    names = summary["coordinates"]
    if not summary["minima"]:
        _add(body, "p", summary["skipped"] or "The data show no minimum inside the domain.")
    rows = [
        [
            str(k),
            *map(_plus_minus, m["X"], m["X_std"]),
            _plus_minus(m["value"], m["std"]),
            f"{m['confidence']:.0%}",
        ]
        for k, m in enumerate(summary["minima"], 1)
    ]
    _table(body, ["Minimum", *names, "Height", "Confidence"], rows)
    rows = [
        [f"1 to {b['to']}", _plus_minus(b["barrier"], b["std"]), *(f"{x:.4g}" for x in b["saddle"])]
        for b in summary["barriers"]
    ]
    _table(body, ["Route", "Barrier", *(f"{name} at the top" for name in names)], rows)
    _picture(body, pictures, "path", "The surface along the lowest route from minimum 1 to 2")
    _list(body, summary["remarks"])


def _next(body: Element, summary: dict[str, Any], pictures: dict[str, bytes]) -> None:
    _add(body, "h2", "Where to measure next")
    if (batch := summary["measure_next"]) is None:
        _add(body, "p", summary["skipped"])
        return
    text = (
        f"The RMS error of the surface about its mean is {batch['std_now']:.3g}. These "
        "measurements, each as precise as a typical one so far, would lower it most."
    )
    _add(body, "p", text)
    rows = [
        [*(f"{x:.4g}" for x in X), f"{std:.3g}"]
        for X, std in zip(batch["X"], batch["std"], strict=True)
    ]
    _table(body, [*summary["coordinates"], "Error after it"], rows)


def _add(parent: Element, tag: str, text: str, style: str | None = None) -> None:
    SubElement(parent, tag, {"class": style} if style else {}).text = text


def _list(body: Element, items: Sequence[str]) -> None:
    if items:
        bullets = SubElement(body, "ul")
        for item in items:
            _add(bullets, "li", item)


def _table(body: Element, header: Iterable[str], rows: Sequence[Sequence[str]]) -> None:
    if rows:
        table = SubElement(SubElement(body, "div", {"class": "table"}), "table")
        for tag, cells in [("th", header), *(("td", row) for row in rows)]:
            line = SubElement(table, "tr")
            for cell in cells:
                _add(line, tag, cell)


def _picture(body: Element, pictures: dict[str, bytes], name: str, description: str) -> None:
    if name in pictures:
        source = f"data:image/png;base64,{b64encode(pictures[name]).decode()}"
        SubElement(body, "img", src=source, alt=description)


def _plus_minus(value: float, error: float) -> str:
    """Round to two digits of the error."""
    if not (error > 0 and isfinite(error)):
        return f"{value:.4g}"
    decimals = 1 - floor(log10(error))
    if not 0 <= decimals <= 6:
        return f"{value:.5g} ± {error:.2g}"
    return f"{value:.{decimals}f} ± {error:.{decimals}f}"
