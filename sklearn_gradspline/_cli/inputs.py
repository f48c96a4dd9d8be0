"""Recognise the kind of the files on the command line, and read them.

Each kind has a reader in `_READERS`. It returns a Bunch with the arguments of a fit (`X`, `grads`,
`sample_cov`, `params` and `fit_params`), and a description of what was read, for the user.
"""

import re
from argparse import Namespace
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from sklearn.utils import Bunch

from .._inputs.domain import periodic_bounds, periodic_params, periods_of
from ..io import read_colvars, read_hills, read_pull, read_table, read_wham
from ..io._colvars import kind_of
from ..io._grid_file import is_first_header_line
from ..io._hill_files import is_hills
from ..io._pull import pull_kind, pull_kind_by_name
from ..io._text import HEADER_CHARACTERS, Loaded, load
from ..io._wham import looks_like_metadata
from ..io._workbook import is_workbook
from .images import IMAGE_KINDS, read_images

# The kinds of input, each worded as it appears in messages.
TABLE = "a table"
COLVARS = "Colvars files"
WHAM = "WHAM metadata"
HILLS = "PLUMED hills"
PULL = "GROMACS pull files"
IMAGES = "slope images"
# A PLUMED COLVAR file belongs to the hills if it comes with some, and is otherwise read as a table.
_PLUMED_SERIES = "a PLUMED time series"
# The fewest frames of a Colvars history for which convergence is shown. Chosen by judgement.
_FEWEST_FRAMES = 4
# The number of lines at the start of a file that are searched for the header of a Colvars grid.
_HEADER_LINES = 50


@dataclass(frozen=True, eq=False)
class Input:
    """The data of all input files."""

    kind: str  #: One of the keys of `_READERS`.
    data: Bunch  #: The arguments of the fit, and whatever else the reader returned.
    names: list[str]  #: The names of the coordinates, for the columns of surface.csv.
    description: str  #: What was read, in words for the user.

    @property
    def shortened(self) -> Callable[[float], Bunch] | None:
        """For a simulation, the function that returns the data of its first share, or else None."""
        return self.data.get("shortened")


def read_input(options: Namespace) -> Input:
    """Read all files, which must be of one kind."""
    files = [load(path) for path in options.inputs]
    kinds = set(map(_kind, files))
    if kinds == {HILLS, _PLUMED_SERIES}:
        kinds = {HILLS}
    else:
        kinds = {TABLE if kind == _PLUMED_SERIES else kind for kind in kinds}
    if len(kinds) > 1:
        raise ValueError(f"INPUT mixes {' and '.join(sorted(kinds))}. Pass files of one kind.")
    (kind,) = kinds
    read, allowed = _READERS[kind]
    kind_specific = set().union(*(own for _, own in _READERS.values()))
    for name in sorted(kind_specific - allowed):
        if getattr(options, name) is not None:
            raise ValueError(f"--{name.replace('_', '-')} does not apply to {kind}. Leave it out.")
    if kind in (WHAM, PULL) and options.kT is None:
        raise ValueError(
            f"{kind} need{'s' * (kind == WHAM)} --kT, in the units of the springs' energy."
        )
    data, description = read(files, options)
    if options.frame is not None and kind != COLVARS:
        # It is not refused, since scripts that were written for earlier releases may pass it.
        description += f"; --frame was ignored, since it applies only to {COLVARS}"
    names = data.get("names") or [f"x{d}" for d in range(data.X.shape[1])]
    return Input(kind, data, names, description)


def _kind(file: Loaded) -> str:
    """Return the kind of input that a file is, judged by its content and its name."""
    if file.kind in IMAGE_KINDS:
        return IMAGES
    if is_workbook(file):
        return TABLE
    head = file.text[:HEADER_CHARACTERS]
    lines = [line.strip() for line in head.split("\n")[:_HEADER_LINES] if line.strip()]
    # In the header of a Colvars grid, each axis has a comment line of four numbers.
    header = any(
        is_first_header_line(line) and below.startswith("#") and len(below[1:].split()) == 4
        for line, below in pairwise(lines)
    )
    if header or (kind_of(file) == "pmf"):
        return COLVARS
    if re.match(r"\s*#!\s*FIELDS\s+time\s", head):
        return HILLS if is_hills(head) else _PLUMED_SERIES
    if _pull_kind(file):
        return PULL
    return WHAM if looks_like_metadata(file) else TABLE


def _pull_kind(file: Loaded) -> str | None:
    """Return "x" for GROMACS pull coordinates, "f" for pull forces, and None for other files."""
    return pull_kind(file.text) or pull_kind_by_name(file)


def numbers(text: str, flag: str, example: str, mark: str = ",") -> list[float]:
    """Return the numbers in an option's text, which `mark` separates. They may be pi, -pi or 2pi.

    `flag` and `example` are for the error message.
    """
    words = {"pi": np.pi, "-pi": -np.pi, "2pi": 2 * np.pi}
    try:
        return [
            words[w] if w in words else float(w) for w in text.lower().replace(" ", "").split(mark)
        ]
    except ValueError:
        raise ValueError(f"{flag} is {text!r}. Give numbers, such as {example}.") from None


def _period(options: Namespace) -> list[float] | float | None:
    """Return --period as one number or one for each axis, with 0 for an axis that has none."""
    if options.period is None:
        return None
    text = ",".join(
        "0" if w.strip().lower() in ("", "none") else w for w in options.period.split(",")
    )
    periods = numbers(text, "--period", "360 or 360,0 or 2pi")
    return periods[0] if len(periods) == 1 else periods


def _tables(files: list[Loaded], options: Namespace) -> tuple[Bunch, str]:
    """Read tables that have the same columns and units, and join their rows."""
    tables = [
        read_table(file, options.x, options.grad, options.err, options.force, options.sheet)
        for file in files
    ]
    data = tables[0]
    for file, table in zip(files, tables, strict=True):
        own, first = ((t.columns, t.units, t.sample_cov is None) for t in (table, data))
        if str(own).casefold() != str(first).casefold():
            raise ValueError(
                f"{file} has the columns {table.columns}, unlike the first table, or other units."
            )
    for key in ("X", "grads", "sample_cov"):
        data[key] = None if data[key] is None else np.concatenate([table[key] for table in tables])
    if options.period is not None:
        bounds = periodic_bounds(data.X, periods_of(_period(options), data.X.shape[1]))
        data.params = periodic_params(bounds) if any(bounds) else {}
    x, grad, err = (", ".join(data.columns[key]) for key in ("x", "grad", "err"))
    errors = (
        f"errors {err or 'in the cells'}"
        if data.sample_cov is not None
        else "no errors, so the noise is estimated"
    )
    unused = f"; not used: {', '.join(data.unused)}" * bool(data.unused)
    return (
        data,
        f"{len(data.X)} rows, with coordinates {x}; {'forces' if options.force else 'gradients'} "
        f"{grad}; {errors}{unused}",
    )


def _colvars(files: list[Loaded], options: Namespace) -> tuple[Bunch, str]:
    """Read Colvars gradient grids, with any files of their sample counts."""
    counts = [path for path in files if kind_of(path) in ("count", "zcount")]
    grids = [path for path in files if path not in counts] or counts
    data = read_colvars(grids, counts or None, frame=-1 if options.frame is None else options.frame)
    if data.frames >= _FEWEST_FRAMES:
        data.shortened = lambda share: read_colvars(
            grids, counts or None, frame=max(round(share * data.frames) - 1, 0)
        )
    sampled = np.isfinite(data.grads).any(axis=1)
    if data.sample_cov is not None:
        sampled &= np.isfinite(data.sample_cov.reshape(len(sampled), -1)).any(axis=1)
    weights = (
        f"counts from {', '.join(map(str, data.count_paths))}" if data.count_paths else "no counts"
    )
    bins = " x ".join(map(str, data.shape))
    return (
        data,
        f"{bins} bins ({', '.join(data.boundary)}), {sampled.sum()} of them sampled; {weights}",
    )


def _wham(files: list[Loaded], options: Namespace) -> tuple[Bunch, str]:
    """Read the umbrella windows that one WHAM metadata file lists."""
    if len(files) > 1:
        raise ValueError("INPUT holds several WHAM metadata files. Join them into one.")
    data = read_wham(
        files[0],
        kT=options.kT,
        period=_period(options),
        start=options.start or 0.0,
        spring=options.spring or "half",
    )
    count = sum(
        bool(line.strip()) and not line.lstrip().startswith("#")
        for line in files[0].text.split("\n")
    )
    return data, f"{count} umbrella windows ({', '.join(data.params['boundary'])})"


def _hills(files: list[Loaded], options: Namespace) -> tuple[Bunch, str]:
    """Read PLUMED HILLS files, with any COLVAR files that accompany them."""
    hills = [file for file in files if is_hills(file.text)]
    data = read_hills(
        hills,
        kT=options.kT,
        colvar=[file for file in files if file not in hills] or None,
        shared=options.shared and options.shared == "yes",
    )
    runs = f" of {data.independent_runs} independent runs" * (data.independent_runs > 1)
    return (
        data,
        f"{len(hills)} file{'s' * (len(hills) > 1)}{runs} in {', '.join(data.names)} "
        f"({', '.join(data.params['boundary'])}), at kT = {data.kT:.4g}",
    )


def _pull(files: list[Loaded], options: Namespace) -> tuple[Bunch, str]:
    """Read GROMACS umbrella windows, pairing each pullx file with its pullf file by name."""
    pullx, pullf = (
        sorted(
            (f for f in files if _pull_kind(f) == kind),
            key=lambda f: re.sub("pull[xf]", "", str(f)),
        )
        for kind in "xf"
    )
    if len(pullx) != len(pullf):
        raise ValueError(
            f"INPUT holds {len(pullx)} pullx and {len(pullf)} pullf files. Pass both for every "
            "window."
        )
    angles = None
    if options.angles is not None:
        given = [] if options.angles == "none" else numbers(options.angles, "--angles", "2 or none")
        if any(number % 1 for number in given):
            raise ValueError(f"--angles is {options.angles}. Give whole numbers, such as 2 or 1,3.")
        angles = [int(number) for number in given]
    data = read_pull(
        pullx,
        pullf,
        kT=options.kT,
        period=_period(options),
        start=options.start or 0.0,
        angles=angles,
    )
    axes = zip(data.units.values(), data.params["boundary"], strict=True)
    return data, f"{len(pullx)} windows ({'; '.join(map(', '.join, axes))})"


def _images(files: list[Loaded], options: Namespace) -> tuple[Bunch, str]:
    """Read slope images, with any mask and known heights."""
    spacing = numbers(options.spacing or "1", "--spacing", "0.5 or 0.5,0.2")
    data = read_images(files, spacing, options.mask, options.values, bool(options.keep_order))
    if options.stencil not in (None, "auto"):
        data.params["stencil"] = options.stencil
    description = (
        f"{' x '.join(map(str, data.filled.shape))} pixels, {len(data.X)} of them with data"
    )
    if options.values is not None:
        description += f", and {np.isfinite(data.fit_params['values']).sum()} known heights"
    return data, description


#: The reader of each kind, and the options that it takes. An option that is listed here is refused
#: for every kind that does not list it.
_READERS: dict[str, tuple[Callable[[list[Loaded], Namespace], tuple[Bunch, str]], set[str]]] = {
    TABLE: (_tables, {"x", "grad", "force", "err", "sheet", "period"}),
    COLVARS: (_colvars, set()),
    WHAM: (_wham, {"period", "start", "spring"}),
    HILLS: (_hills, {"shared"}),
    PULL: (_pull, {"period", "start", "angles"}),
    IMAGES: (_images, {"spacing", "mask", "values", "stencil", "keep_order"}),
}
