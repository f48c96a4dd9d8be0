"""Which columns of a table hold the coordinates, the gradients and their errors."""

import re
import unicodedata
from collections.abc import Sequence
from numbers import Integral
from typing import Any, NamedTuple

from ._units import without_unit

_ERROR = re.compile(
    r"err|^sem|sem$|std|sigma|σ|^unc|^\d?(se|sd)$|^e$|^ci(\d\d|$)|\d\dci|confidence"
)
_SLOPE = re.compile(r"grad|slope|deriv|^der$|∂|^d[hu]d(l|λ)|^d(log|ln)?.{1,3}d$|^[dg]$")
_FORCE = re.compile(r"force|^f[xyz]$|^(neg|minus)")
_NOT_A_SLOPE = re.compile(r"^(var|cov)|d(log|ln)$|^d2|second|curv")
#: Columns that are no gradient, by any likely reading.
_VALUE = re.compile(
    r"pmf|free|energy|potential|height|^fes$|position|distance|angle|count|^[fuvw]$|.d(log|ln)|^var|bias"
)
_TIME = re.compile(r"^(time|step|frame)")
_INDEX = re.compile(r"^(|i|n|no|id|idx|index|row|window|run|unnamed0)$")
_BY_POSITION = {2: ([0], [1], []), 3: ([0], [1], [2]), 4: ([0, 1], [2, 3], [])}
_OPTIONS = (
    "Name them with x, err, and grad or force (--x, --err, and --grad or --force). A force is "
    "minus the gradient"
)


class ColumnError(ValueError):
    """The columns cannot be told from this header."""


class Roles(NamedTuple):
    """The columns of the coordinates, the gradients and their errors."""

    axes: list[int]
    slopes: list[int]
    errors: list[int]
    sure: bool = True  #: If not, only their places speak for it.


def find_columns(wanted: Any, header: Sequence[str] | None, width: int, what: str) -> list[int]:
    """Return the columns that are named, in any letter case, or numbered from 0."""
    if wanted is None:
        return []
    if isinstance(wanted, str):
        whole = any(_folded(name) == _folded(wanted) for name in header or [])
        wanted = [wanted] if whole else wanted.split(",")
    columns = []
    for entry in [wanted] if isinstance(wanted, Integral) else wanted:
        names = list(enumerate(header or [])) if isinstance(entry, str) else []
        found = [k for k, name in names if name == entry]
        found = found or [k for k, name in names if _folded(name) == _folded(str(entry))]
        if not found and str(entry).strip().isdigit() and int(entry) < width:
            found = [int(entry)]
        if len(found) != 1:
            known = f"The columns are {list(header)}" if header else "There is no header"
            problem = "matches several columns" if found else "is not a column"
            raise ColumnError(
                f"{entry!r} in {what} {problem}. {known}. Give a name, or a number from 0 to "
                f"{width - 1}"
            )
        columns += found
    return columns


def assign_roles(header: Sequence[str] | None, width: int, x: Any, grad: Any, err: Any) -> Roles:
    """Take the columns that were asked for, and tell the others from their names."""
    asked = ((x, "x"), (grad, "grad or force"), (err, "err"))
    roles, sure = [find_columns(w, header, width, name) for w, name in asked], True
    if x is None or grad is None:
        guess = (_by_name(header) if header else None) or _by_position(header, width, roles[1])
        # A guess serves only if it agrees with all that was asked for.
        guessed = guess[:2] if guess else ()
        given = [pair for pair in zip(roles[:2], guessed, strict=False) if pair[0]]
        if guess is None or any(sorted(role) != sorted(own) for role, own in given):
            known = list(header) if header else f"{width} unnamed ones"
            raise ColumnError(
                f"the columns, {known}, do not say which are coordinates and gradients. {_OPTIONS}"
            )
        order = [given[0][1].index(k) for k in given[0][0]] if given else range(len(guess.axes))
        roles = [
            role or [own[d] for d in order if own]
            for role, own in zip(roles, guess[:3], strict=True)
        ]
        sure = guess.sure
    axes, slopes, errors = roles
    if len(axes) != len(slopes) or len(errors) not in (0, 1, len(axes)) or not axes:
        raise ColumnError(
            f"x, grad and err name {len(axes)}, {len(slopes)} and {len(errors)} columns. Give one "
            "gradient, and one error or none, for each coordinate"
        )
    if len({*axes, *slopes, *errors}) < 2 * len(axes) + len(set(errors)):
        raise ColumnError("a column is named twice in x, grad and err. Give each one role")
    return Roles(axes, slopes, errors, sure)


def names_a_role(header: Sequence[str]) -> bool:
    """Whether any of these words could be that of a column, and is not just a remark."""
    patterns = (_ERROR, _SLOPE, _FORCE, _VALUE, _TIME, re.compile(r"^d.+d."))
    return any(p.search("".join(_words(name))) for name in header for p in patterns)


def pairs_by_name(header: Sequence[str]) -> bool:
    """Whether these names hold a coordinate and the derivative by it."""
    return _by_name(header) is not None


def _is_force(name: str) -> bool:
    return _folded(name).startswith(("-", "−")) or bool(_FORCE.search("".join(_words(name))))


def _folded(name: str) -> str:
    """Ignore case, spacing, and the apostrophe that keeps a spreadsheet from running a name."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split()).lstrip("'")


def _words(name: str) -> list[str]:
    without_units = re.sub(r"[(\[].*[)\]]\s*$", "", _folded(name)) or _folded(name)
    return re.findall(r"[^\W_]+|∂", without_units)


def _by_name(header: Sequence[str]) -> Roles | None:
    """Pair each coordinate with the columns that end in its name, such as dF/dx and err_x."""
    words = [_words(name) for name in header]
    joined = ["".join(w) for w in words]

    def about(k: int, pattern: re.Pattern[str]) -> list[int]:
        """Return the columns that are the name of column k, plus something that matches."""
        found = []
        for c, name in enumerate(joined):
            for stem in dict.fromkeys([joined[k], *words[k][:1]]):
                rest = name.removesuffix(stem) if name.endswith(stem) else ""
                if not rest and stem in (*words[c], *(w[1:] for w in words[c] if w[0] in "dg")):
                    rest = "".join(w for w in words[c] if w != stem)
                is_error = pattern is not _ERROR and _ERROR.search(rest)
                if (
                    c != k
                    and stem
                    and pattern.search(rest)
                    and not is_error
                    and not _NOT_A_SLOPE.search(rest)
                    and not (pattern is _SLOPE and _is_force(header[c]))
                ):
                    found.append(c)
                    break
        return found

    plain = [k for k, name in enumerate(joined) if name and not _ERROR.search(name)]
    axes = [k for k in plain if len(about(k, _SLOPE)) == 1]
    slopes, errors = [about(k, _SLOPE)[0] for k in axes], [about(k, _ERROR) for k in axes]
    # Of sem_x and sem_naive_x, the plain one is meant.
    errors = [
        [a for a in found if not any(set(words[b]) < set(words[a]) for b in found)]
        for found in errors
    ]
    others = [k for k, name in enumerate(joined) if name and k not in (*axes, *slopes)]
    if not axes or len({*axes, *slopes}) < 2 * len(axes):
        return None
    if any(
        _SLOPE.search(joined[k]) and not _ERROR.search(joined[k]) and len(joined[k]) > 1
        for k in others
    ):
        return None  # a gradient is left over, so a coordinate was missed
    bare = any(joined[s] == f"d{joined[k]}" for k, s in zip(axes, slopes, strict=True))
    if bare and any(k < max(axes) and not _INDEX.match(joined[k]) for k in others):
        return None  # in x, y, dy the last is more likely an error
    if all(len(found) == 1 for found in errors):
        return Roles(axes, slopes, [found[0] for found in errors])
    unpaired = [k for k in others if _ERROR.search(joined[k])]
    if len(unpaired) == 1 and not any(errors):  # one error for all components
        return Roles(axes, slopes, unpaired * len(axes))
    return Roles(axes, slopes, unpaired) if len(unpaired) in (0, len(axes)) else None


def _by_position(header: Sequence[str] | None, width: int, chosen: list[int]) -> Roles | None:
    """Take coordinates, gradients and errors in that order, if no name speaks against it."""
    names = {
        k: "".join(_words(name)) for k, name in enumerate(header or map(str, range(width))) if name
    }
    if all(name.isdigit() for name in names.values()):
        places = _BY_POSITION.get(len(names))
        if places is None:
            return None
        axes, slopes, errors = ([list(names)[k] for k in role] for role in places)
        return Roles(axes, slopes, errors)
    assert header is not None
    errors = [k for k, name in names.items() if _ERROR.search(name)]
    rest = [k for k in names if k not in errors]
    slopes = chosen or [
        k
        for k in rest
        if _SLOPE.search(names[k]) or re.fullmatch(r"d(log|ln)?.{1,3}d.{1,8}", names[k])
    ]
    sure = len(rest) == 2 * len(slopes)
    if len(rest) == 2 and not sure:
        slopes = rest[1:]
    axes = [k for k in rest if k not in slopes]
    if not (len(axes) == len(slopes) > 0 and len(errors) in (0, len(axes))):
        return None
    for axis, k in zip(axes, slopes, strict=True):
        named = _SLOPE.search(names[k]) and len(names[k]) > 1
        value = without_unit(header[k]) in ("A", "G") or (_VALUE.search(names[k]) and not named)
        if _TIME.match(names[axis]) or (not chosen and (_is_force(header[k]) or value)):
            return None
    return Roles(axes, slopes, errors, sure)
