"""PLUMED's COLVAR files, whose rows are further samples of the walker that wrote them."""

from dataclasses import dataclass

import numpy as np

from .._inputs.domain import Domain
from .._runtime.warn import warn
from .._typing import Array
from ..exceptions import InputWarning
from ._cells import read_series
from ._hill_files import Stretch
from ._plumed import fields_of_series, segments_of, warn_of_unknown
from ._text import PathLike, line_error

# A row is at a hill's centre if it is within this share of the hill's width. That allows for a
# file with few digits.
_AT_CENTRE = 0.1
# Rows later than the last hill by this many times the pace may have felt hills that are missing.
_OVERRUN = 2.5
# A printed bias is that of the hills if it differs from it by less than this share of its RMS.
_SAME_BIAS = 0.1


@dataclass(frozen=True, eq=False)
class Series:
    """Rows of a COLVAR file within which the time does not go back."""

    path: PathLike
    times: Array
    X: Array  #: (T, D)
    printed_biases: dict[str, Array]  #: The columns whose names end in ".bias".

    def at(self, rows: np.ndarray) -> "Series":
        """Keep some rows."""
        biases = {name: column[rows] for name, column in self.printed_biases.items()}
        return Series(self.path, self.times[rows], self.X[rows], biases)


def read_colvar(path: PathLike, names: list[str]) -> list[Series]:
    """Read the coordinates with these names."""
    cells = read_series(path)
    fields, wanted = fields_of_series(cells), ["time", *names]
    if not set(wanted) <= set(fields):
        problem = f"the columns {fields} lack some of {wanted}. Pass this run's COLVAR as colvar"
        raise line_error(path, 1, problem)
    settings = {key for segment in segments_of(cells) for key in segment.settings}
    warn_of_unknown(
        path, "setting", settings - {f"{e}_{f}" for e in ("min", "max") for f in fields}
    )
    biases = [field for field in fields if field.endswith(".bias")]
    table, _ = cells.numbers(list(map(fields.index, wanted + biases)), wanted + biases)
    cells.require(np.isfinite(table[:, : len(wanted)]), "a number is missing. Remove the line")
    printed = dict(zip(biases, table[:, len(wanted) :].T, strict=True))
    whole = Series(path, table[:, 0], table[:, 1 : len(wanted)], printed)
    breaks = np.flatnonzero(np.diff(whole.times) < 0) + 1
    return [whole.at(rows) for rows in np.split(np.arange(len(table)), breaks)]


def match(series: Series, stretches: list[Stretch], domain: Domain) -> tuple[int, Series] | None:
    """Find the stretch at whose centres a series was, and return the rows that belong to it."""
    snapped = [_on_the_hills_times(series, stretch) for stretch in stretches]
    shares = [_share_at_centres(*pair, domain) for pair in zip(snapped, stretches, strict=True)]
    if len(stretches) == 1 and np.isnan(shares[0]):
        return 0, snapped[0]  # The two files have no time in common, so nothing speaks against it.
    best = int(np.argmax(np.nan_to_num(shares)))
    if shares[best] > 0.9:
        return best, snapped[best]
    message = (
        f"From time {series.times[0]:g} on, {series.path} is not at the centres of any walker's "
        "hills, so it seems to come from another run. Those rows were left out. Pass this run's "
        "COLVAR, or none."
    )
    warn(InputWarning(message))
    return None


def _on_the_hills_times(series: Series, stretch: Stretch) -> Series:
    """Keep the rows that a stretch spans. A time that lacks only digits is that of its hill."""
    times = np.unique(stretch.times)
    nearest = times[np.searchsorted((times[1:] + times[:-1]) / 2, series.times)]
    same = np.abs(series.times - nearest) < 1e-6 + 1e-9 * nearest
    exact = Series(
        series.path, np.where(same, nearest, series.times), series.X, series.printed_biases
    )
    margin = _OVERRUN * stretch.pace
    return exact.at((exact.times >= times[0] - margin) & (exact.times <= times[-1] + margin))


def _share_at_centres(series: Series, stretch: Stretch, domain: Domain) -> float:
    """Return the share of the common times at which a series is at a hill, or NaN for none."""
    hills = np.flatnonzero(np.isin(stretch.times, series.times))
    if not len(hills):
        return np.nan
    steps = series.X[np.searchsorted(series.times, stretch.times[hills])] - stretch.centres[hills]
    near = np.all(np.abs(domain.shortest(steps)) < _AT_CENTRE * stretch.widths[hills], axis=1)
    # Walkers under MPI add several hills at each time, of which one is this walker's.
    return len(np.unique(stretch.times[hills][near])) / len(np.unique(stretch.times[hills]))


def warn_of_other_biases(series: Series, bias: Array) -> None:
    """Name the printed biases that acted, and are not the (T,) bias of the hills."""
    limit = _SAME_BIAS**2 * np.mean(bias**2)
    others = [
        name
        for name, column in series.printed_biases.items()
        if np.ptp(column) > 0 and np.mean((column - bias) ** 2) > limit
    ]
    if others:
        message = (
            f"{series.path} shows that {', '.join(others)} acted beside these hills. A file does "
            "not hold the force of such a bias, so it has become part of the surface. Use only "
            "the region where it was zero, or pass the whole bias to from_biased."
        )
        warn(InputWarning(message))
