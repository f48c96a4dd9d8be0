"""PLUMED's HILLS files."""

from collections.abc import Sequence
from itertools import groupby

import numpy as np
from sklearn.utils import Bunch

from .._inputs.arrays import check_positive
from .._inputs.domain import Domain
from .._runtime.warn import warn
from .._typing import Array, Index
from ..exceptions import InputWarning
from ._biased import check_runs, measure
from ._colvar_files import Series, match, read_colvar, warn_of_other_biases
from ._hill_files import Coordinates, Stretch, read_stretches
from ._shared_bias import Samples, SharedBias
from ._tempering import Tempering, is_tempered, temper
from ._text import PathLike, as_paths, line_error

# A given kT may differ by this share from the one that the heights show.
_SAME_KT = 0.03
# Hills are missing where the time from one to the next is this many times the usual.
_GAP = 2.5
# Heights that use up less than this share of the allowed misfit leave no room for another reading.
_EXACT = 0.2
# A clock that ticks fewer times than this during a run cannot put the walkers' hills in order.
_FEWEST_TICKS = 10
_MISSING = "Pass the whole file from the start of the run, and one for every walker."

#: Stretches in groups, each of which built one bias.
Grouping = list[list[Stretch]]


def read_hills(
    path: PathLike | Sequence[PathLike],
    *,
    kT: float | None = None,
    colvar: PathLike | Sequence[PathLike] | None = None,
    shared: bool | None = None,
) -> Bunch:
    """Read metadynamics from PLUMED's HILLS files, in up to three coordinates.

    The hills' centres are the samples. Any other bias in the run, such as a wall, becomes part of
    the surface. Hills with a full matrix of widths, and the kernels of OPES, are refused.

    Parameters
    ----------
    path : path, or a list of them for several walkers or runs
        The hills, from the first one on. Restarts may have added to a file.
    kT : float, default=None
        The thermal energy, in the units of the heights. A well-tempered run shows its own.
    colvar : path, or a list of them, default=None
        COLVAR files of the same run, whose rows are further samples.
    shared : bool, default=None
        Whether the files are walkers that built one bias, or independent runs with a bias each.
        None tells that from the heights of a well-tempered run, and otherwise from the ``clock``
        that walkers write. With a single file, False parts it wherever the time starts again.

    Returns
    -------
    data : Bunch
        As from `from_biased`, with the coordinates' ``names``, ``kT``, and the number of
        ``independent_runs``.
    """
    if shared not in (None, True, False):
        raise ValueError(f"shared is {shared!r}. Give True, False or None.")
    kT = None if kT is None else check_positive(kT, "kT")
    coordinates, stretches = _read_files(as_paths(path, "path"))
    files = [] if colvar is None else as_paths(colvar, "colvar")
    series = [each for file in files for each in read_colvar(file, coordinates.names)]
    X = np.vstack([*(stretch.centres for stretch in stretches), *(each.X for each in series)])
    domain = _domain(check_runs([X], "path")[0], coordinates)

    reading = _best_reading(stretches, shared, domain, coordinates)
    kT = _thermal_energy(reading, stretches, kT)
    runs, gradients, owners = _samples(reading, series, domain)
    data = measure(runs, gradients, kT, coordinates.rings, owners)
    return Bunch(**data, names=coordinates.names, kT=kT, independent_runs=len(reading.groups))


def _read_files(paths: list[PathLike]) -> tuple[Coordinates, list[Stretch]]:
    files = [read_stretches(path, number) for number, path in enumerate(paths)]
    first = files[0][0]
    for path, (own, _) in zip(paths, files, strict=True):
        if own.names != first.names:
            problem = f"the coordinates are {own.names}, and not {first.names}"
            raise line_error(path, 1, f"{problem}. Pass the walkers of one run")
        if own != first:
            problem = f"the periods or the INTERVAL are not those of {paths[0]}"
            raise line_error(path, 1, f"{problem}. Pass the walkers of one run")
    stretches = [stretch for _, own in files for stretch in own]
    distinct = {np.c_[each.centres, each.heights].tobytes() for each in stretches}
    if len(distinct) < len(stretches):
        raise ValueError("path holds the same hills twice. Pass each walker's file once.")
    return first, stretches


def _domain(X: Array, coordinates: Coordinates) -> Domain:
    """Return a box that holds every place at which the bias is needed."""
    if coordinates.interval is not None:
        X = np.vstack([X, X.clip(*coordinates.interval)])
    rings = coordinates.rings
    bounds = [ring or (x.min(), x.max() + 1e-300) for ring, x in zip(rings, X.T, strict=True)]
    return Domain(np.array(bounds), np.array([ring is not None for ring in rings]))


def _groupings(stretches: list[Stretch], shared: bool | None) -> list[Grouping]:
    """Return the ways in which the stretches may have shared a bias, the most likely first."""
    together, apart = [stretches], [[stretch] for stretch in stretches]
    by_file = [list(own) for _, own in groupby(stretches, key=lambda stretch: stretch.file)]
    if shared is not None:
        return [together] if shared else [by_file, apart] if len(by_file) > 1 else [apart]
    walkers = all(stretch.clock is not None for stretch in stretches)
    continued = any(_starts_late(own[0]) for own in by_file)
    ways = [together, by_file, apart] if walkers or continued else [by_file, together, apart]
    return [way for k, way in enumerate(ways) if way not in ways[:k]]


def _starts_late(stretch: Stretch) -> bool:
    return bool(stretch.times[0] > _GAP * stretch.pace)


def _best_reading(
    stretches: list[Stretch], shared: bool | None, domain: Domain, coordinates: Coordinates
) -> Tempering:
    """Return the grouping that tempered heights agree with best, or else the most likely one."""
    tempered = is_tempered(stretches)

    def best_of(groupings: list[Grouping]) -> Tempering:
        readings = []
        for grouping in groupings:
            groups = [SharedBias(own, domain, coordinates.interval) for own in grouping]
            readings.append(temper(groups))
            if not tempered or readings[-1].misfit < _EXACT:
                break
        return min(readings, key=lambda reading: reading.misfit)

    best = best_of(_groupings(stretches, shared))
    if shared is not None and best.misfit > _EXACT:
        unasked = best_of(_groupings(stretches, None))
        if unasked.misfit < _EXACT or unasked.misfit <= 1 < best.misfit:
            raise ValueError(
                f"The heights in {stretches[0].path} do not follow from shared={shared}. They "
                f"show that the number of biases is {len(unasked.groups)}. Leave shared "
                "(--shared) out."
            )
    if best.misfit > 1:
        raise ValueError(
            f"The heights in {stretches[0].path} do not follow from the hills before them, so "
            f"earlier hills are missing, or were tempered in another way. {_MISSING}"
        )
    if not tempered:
        _check_untempered(best.groups, shared)
    return best


def _check_untempered(groups: list[SharedBias], shared: bool | None) -> None:
    """Check by the times what equal heights cannot show: that no hills are missing or unshared."""
    for group in groups:
        for stretch in group.stretches:
            others = [each for each in group.stretches if each.times[0] < stretch.times[0]]
            reached = max((each.times[-1] for each in others), default=0.0)
            if np.diff(np.r_[reached, stretch.times]).max() > _GAP * stretch.pace:
                raise ValueError(
                    f"{stretch.path} starts late or has a gap in time, so earlier hills seem to be "
                    f"missing. {_MISSING} If none is, count the time from 0."
                )
        if group.by_clock and group.concurrent and group.duration < _FEWEST_TICKS:
            message = (
                f"The walkers ran for only about {group.duration:.0f} s, and their clock counts "
                "whole seconds, so the order of their hills is uncertain. A well-tempered or "
                "longer run leaves no such doubt."
            )
            warn(InputWarning(message))
    if shared is None and len(groups) > 1:
        message = (
            f"The files have no clock, which PLUMED writes for walkers, so they were taken as "
            f"{len(groups)} independent runs with a bias each. Confirm that with shared=False, or "
            "set shared=True if they built one bias."
        )
        warn(InputWarning(message))


def _thermal_energy(reading: Tempering, stretches: list[Stretch], given: float | None) -> float:
    where = stretches[0].path
    if not is_tempered(stretches):
        if given is None:
            raise ValueError(
                f"{where} is not well-tempered, so its heights do not show kT. Give kT (--kT)."
            )
        return given
    if given is not None and abs(given * reading.slope - 1) > _SAME_KT:
        raise ValueError(
            f"kT is {given:g}, but the heights in {where} show {1 / reading.slope:.4g}. Check its "
            "units, and that no walker is missing, or leave it out."
        )
    return given or 1 / reading.slope


def _samples(
    reading: Tempering, series: list[Series], domain: Domain
) -> tuple[list[Array], list[Array], list[int]]:
    """Return each walker's samples, the bias's gradients there, and the number of its group."""
    places = [(g, k) for g, group in enumerate(reading.groups) for k in range(len(group.stretches))]
    stretches = [reading.groups[g].stretches[k] for g, k in places]
    matches = [found for each in series if (found := match(each, stretches, domain))]
    runs, gradients, owners = [], [], []
    for g, group in enumerate(reading.groups):
        own = [(places[number][1], each) for number, each in matches if places[number][0] == g]
        felt = group.at([Samples(k, each.times, each.X) for k, each in own]) if own else []
        for k, stretch in enumerate(group.stretches):
            parts = [
                (each.times, each.X, bias)
                for (j, each), bias in zip(own, felt, strict=True)
                if j == k
            ]
            # A COLVAR file holds the hills' centres too.
            fresh = ~np.isin(stretch.times, np.concatenate([[], *(part[0] for part in parts)]))
            parts.append(
                (stretch.times[fresh], stretch.centres[fresh], reading.biases[g][k][fresh])
            )
            for times, X, bias in parts:
                for rows in _by_walker(times):
                    runs.append(X[rows])
                    gradients.append(bias[rows, 1:])
                    owners.append(g)
        for (_, each), bias in zip(own, felt, strict=True):
            warn_of_other_biases(each, bias[:, 0])
    return runs, gradients, owners


def _by_walker(times: Array) -> list[Index]:
    """Separate the walkers that wrote in turn to one file. A single row is no time series."""
    turns = np.arange(len(times)) - np.searchsorted(times, times)
    walkers = [np.flatnonzero(turns == k) for k in range(turns.max(initial=0) + 1)]
    return [rows for rows in walkers if len(rows) > 1]
