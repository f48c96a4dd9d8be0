"""Recognise the units in a table's header, and convert between units of length or of angle."""

import re

import numpy as np

# The size of each unit of angle in radians. Here and below, units are in lower case.
_ANGLES = {"rad": 1.0, "radian": 1.0, "radians": 1.0, "mrad": 1e-3, "urad": 1e-6, "µrad": 1e-6}
_ANGLES |= dict.fromkeys(["deg", "degree", "degrees", "°"], np.pi / 180)
# The size of each unit of length in metres.
_LENGTHS = {"m": 1.0, "cm": 1e-2, "mm": 1e-3, "um": 1e-6, "µm": 1e-6, "nm": 1e-9, "pm": 1e-12}
_LENGTHS |= dict.fromkeys(["å", "a", "ang", "angstrom"], 1e-10) | {"bohr": 5.29177210903e-11}
# These stand for the unit of a pure number.
_NO_DIMENSION = ("-", "1")
# A pattern for the units that are recognised but never converted.
_OTHERS = (
    r"k?j|k?cal|mol|kt|[kmg]?ev|hartree|[pnk]?n|[fpnm]?s|k|[kmg]?pa|bar|"
    r"a\.?u\.?|arb|px|pixels?|%"
)
# Matches any single unit.
_UNIT = re.compile("|".join([*_ANGLES, *_LENGTHS, _OTHERS, *_NO_DIMENSION]))


def unit_in(name: str) -> str:
    """Return the unit in brackets at the end of a column's name, or '' if there is none.

    Round brackets directly after a name count only if they hold a known unit. So ``F(x)`` has no
    unit, but ``x(mm)`` has.
    """
    match = re.search(r"(\s*)[(\[]((?:[^()\[\]]|\([^()]*\))*)[)\]]\s*$", name)
    if match and (match[1] or not match.start() or "]" in match[0] or is_unit(match[2])):
        return match[2].strip()
    return ""


def without_unit(name: str) -> str:
    """Return a name without the unit at its end."""
    unit = unit_in(name)
    return (name[: name.rindex(unit)].rstrip("([ ") or name) if unit else name


def _normalised(unit: str) -> str:
    """Return a unit in lower case, with the Greek letter mu replaced by the micro sign."""
    return unit.strip().lower().replace("μ", "µ")


def is_unit(text: str) -> bool:
    """Return whether a cell starts with a bracket, or holds only a product of known units."""
    parts = re.findall(r"[^\s/*·()^]+", re.sub(r"\^?-\d|\^\d", "", _normalised(text)))
    return text.startswith(("[", "(")) or (bool(parts) and all(map(_UNIT.fullmatch, parts)))


def as_ratio(unit: str) -> tuple[str, str]:
    """Split a gradient's unit into a numerator, and a denominator that is a length or an angle.

    ``kJ/mol/nm``, ``kJ/mol nm^-1`` and ``kJ/(mol nm)`` all give ``("kJ/mol", "nm")``. A unit with
    no such denominator is returned whole, with ''.
    """
    match = re.fullmatch(
        r"(.*?)\s*(?:/\s*(\w+|°)|[\s*·](\w+)(?:\^?-1|⁻¹)|/\s*\((\w+)[\s*·](\w+)\))", unit
    )
    denominator = match and (match[2] or match[3] or match[5])
    if match and denominator and _normalised(denominator) in _ANGLES | _LENGTHS:
        return match[1] + (f"/{match[4]}" if match[4] else ""), denominator
    return unit, ""


def conversion(per: str, coordinate: str) -> float:
    """Return the factor that turns a gradient per the unit `per` into one per `coordinate`.

    It is 1 unless both are known lengths, or both are known angles.
    """
    for sizes in (_ANGLES, _LENGTHS):
        if _normalised(per) in sizes and _normalised(coordinate) in sizes:
            return sizes[_normalised(coordinate)] / sizes[_normalised(per)]
    return 1.0


def surface_unit(gradient: str, coordinate: str) -> str:
    """Return the surface's unit from those of a gradient and its coordinate, or '' if unknown."""
    numerator, denominator = as_ratio(gradient)
    if denominator:
        return numerator
    if coordinate and gradient.endswith(f"/{coordinate}"):
        return gradient.removesuffix(f"/{coordinate}")
    if not (gradient and coordinate):
        return ""
    return "·".join(unit for unit in (gradient, coordinate) if unit not in _NO_DIMENSION)
