"""Findings: the diagnostics of a fit, each with a code, a severity, a message and its figures.

Warnings, advice and the report's verdict are all derived from them.
"""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from .. import exceptions
from ..exceptions import (
    FallbackWarning,
    InputWarning,
    NoiseWarning,
    PoorFitWarning,
    ResolutionWarning,
    ScaledInputWarning,
)

#: The severity of a finding that the data were not as assumed, where the fit has allowed for it.
CORRECTED = "corrected"
#: The severity where the fit could not allow for it, so the result should not be trusted as it is.
DOUBTFUL = "doubtful"

#: Each code's usual severity, and the class of its warning. Programs rely on these codes, so none
#: may be renamed. docs/findings.md says what to do about each.
CODES: dict[str, tuple[str, type[Warning]]] = {
    "outliers": (CORRECTED, NoiseWarning),
    "dead_pixels": (CORRECTED, NoiseWarning),
    "errors_widened": (CORRECTED, NoiseWarning),
    "variance_function": (CORRECTED, NoiseWarning),
    "correlated_noise": (CORRECTED, NoiseWarning),
    "noise_or_signal": (CORRECTED, NoiseWarning),
    "repeated_samples": (CORRECTED, NoiseWarning),
    "replicas_rescaled": (CORRECTED, NoiseWarning),
    "kink": (CORRECTED, NoiseWarning),
    "edges": (CORRECTED, NoiseWarning),
    "lack_of_fit": (CORRECTED, NoiseWarning),
    "separate_pieces": (CORRECTED, NoiseWarning),
    "line_offsets": (CORRECTED, NoiseWarning),
    "stencil": (CORRECTED, InputWarning),
    "fill_value": (CORRECTED, InputWarning),
    "errors_too_large": (CORRECTED, PoorFitWarning),
    "sweep_smoothed": (CORRECTED, FallbackWarning),
    "poor_fit": (DOUBTFUL, PoorFitWarning),
    "not_a_gradient": (DOUBTFUL, PoorFitWarning),
    "wrapped": (DOUBTFUL, PoorFitWarning),
    "values_disagree": (DOUBTFUL, PoorFitWarning),
    "replicas_disagree": (DOUBTFUL, PoorFitWarning),
    "zero_filled": (DOUBTFUL, PoorFitWarning),
    "no_signal": (DOUBTFUL, ResolutionWarning),
    "too_few_points": (DOUBTFUL, ResolutionWarning),
    "unresolved": (DOUBTFUL, ResolutionWarning),
    "scaled_input": (DOUBTFUL, ScaledInputWarning),
    "set_up": (DOUBTFUL, PoorFitWarning),
}

#: The code of a warning that was issued outside a fit, by a reader for example, or that an earlier
#: release saved. Its class is kept as ``data["category"]``.
OTHER = "other"
# Such a warning counts as corrected if it is of one of these classes.
_CORRECTED_CLASSES = (NoiseWarning, FallbackWarning, InputWarning)
# The last sentence of every NoiseWarning that is made from a fit's findings.
_HOW_TO_DISABLE = "To take the data as they are, set noise='stated' and kinks=None."


class Finding(NamedTuple):
    """One thing that a fit found out about its data."""

    code: str  #: A key of `CODES`, or `OTHER`.
    severity: str  #: `CORRECTED` or `DOUBTFUL`.
    message: str
    data: dict[str, Any]  #: The figures that the message quotes, for programs to read.


def finding(code: str, message: str, **data: Any) -> Finding:
    """Return a finding with the severity of its code."""
    return Finding(code, CODES[code][0], message, data)


def from_record(category: str, message: str) -> Finding:
    """Return a finding for a warning, given as the name of its class and its message."""
    severity = (
        CORRECTED if issubclass(getattr(exceptions, category), _CORRECTED_CLASSES) else DOUBTFUL
    )
    return Finding(OTHER, severity, message, {"category": category})


def as_warnings(findings: Iterable[Finding]) -> list[Warning]:
    """Return a warning for each finding. Those of the noise model are joined into the last one."""
    warnings: list[Warning] = []
    noise_messages = []
    for each in findings:
        if each.code == OTHER:
            warnings.append(getattr(exceptions, each.data["category"])(each.message))
        elif (category := CODES[each.code][1]) is NoiseWarning:
            noise_messages.append(each.message)
        else:
            warnings.append(category(each.message))
    if noise_messages:
        warnings.append(NoiseWarning(" ".join([*noise_messages, _HOW_TO_DISABLE])))
    return warnings


def has_code(findings: Sequence[Finding], code: str) -> bool:
    """Return whether any of the findings has this code."""
    return any(each.code == code for each in findings)


def grade(findings: Sequence[Finding]) -> str:
    """Return "good" if there are no findings, and otherwise the worst severity among them."""
    if any(each.severity == DOUBTFUL for each in findings):
        return DOUBTFUL
    return CORRECTED if findings else "good"
