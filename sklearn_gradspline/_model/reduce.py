"""Step 2: bring the data to their simplest form, by linear maps that lose no useful information.

Each *reduction* is a function that returns the simpler data with a function that converts a result
back, or None if it does not apply. So whatever the fit finds in the reduced data reaches the user,
and all forms of the data share the later steps.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from .._inputs.lattice import find_lattice
from .._inputs.measurements import Measurements, with_covariance
from .._observations.dead_pixels import FEWEST_DEAD, dead_slopes
from .._observations.directions import along_axes
from .._observations.fill_values import find_fill_value
from .._observations.observations import observe
from .._observations.repeats import average_repeats
from .._observations.zero_filled import may_be_zero_filled, zero_filled_rows
from .._runtime.findings import Finding, finding
from .._settings.settings import Setup, constant_axes
from .._typing import Index, Mask
from .on_active_axes import ActiveAxes
from .on_path import PathProblem
from .result import Result

# Averaging repeated samples is reported if their statistical inefficiency, the number of
# consecutive samples that are worth one independent sample, exceeds this. It is chosen by
# judgement.
_NOTABLE_INEFFICIENCY = 2.0


@dataclass(frozen=True, eq=False)
class Reduced:
    """Measurements in a simpler form, and the function that converts their result back."""

    data: Measurements
    setup: Setup
    restore: Callable[[Result], Result] = lambda result: result
    #: The row of `data` into which each given row went, or None if every row kept its place.
    rows: Index | None = None

    def then(self, inner: "Reduced") -> "Reduced":
        """Return this reduction followed by another. At most one reduction merges rows."""

        def restore(result: Result) -> Result:
            return self.restore(inner.restore(result))

        rows = inner.rows if self.rows is None else self.rows
        return Reduced(inner.data, inner.setup, restore, rows)


def reduce(data: Measurements, setup: Setup) -> Reduced:
    """Apply each reduction that suits the data and the settings."""
    reduced = Reduced(data, setup)
    for step in (
        _drop_fill_value,
        _merge_repeats,
        _drop_constant_columns,
        _covariance_from_replicas,
        _rotate_to_axes,
        _drop_zero_filled,
        _drop_dead_pixels,
        _project_on_path,
        _drop_idle_axes,
    ):
        if (inner := step(reduced.data, reduced.setup)) is not None:
            reduced = reduced.then(inner)
    return reduced


def _drop_fill_value(data: Measurements, setup: Setup) -> Reduced | None:
    """Leave out slopes that equal a placeholder for missing data, such as -9999."""
    if not setup.tests_noise or (value := find_fill_value(data.grads)) is None:
        return None
    grads = np.where(data.grads == value, np.nan, data.grads)
    count = int(np.count_nonzero(data.grads == value))
    message = (
        f"{count} slopes are exactly {value:g}, which is far beyond all the others. That number "
        "was taken for a fill value that marks missing data, so those slopes were left out. To "
        "avoid this warning, put NaN in their place."
    )
    found = finding("fill_value", message, value=value, count=count)
    ignored_rows = np.isnan(grads).all(axis=1)
    return Reduced(
        replace(data, grads=grads),
        setup,
        lambda result: _with_ignored_rows(result, ignored_rows, found),
    )


def _with_ignored_rows(result: Result, rows: Mask, found: Finding) -> Result:
    """Return the result with the (n,) `rows` marked as ignored, and the finding that says why."""
    ignored_rows = rows if result.ignored_rows is None else rows | result.ignored_rows
    return replace(result, ignored_rows=ignored_rows, diagnosis=[found, *result.diagnosis])


def _merge_repeats(data: Measurements, setup: Setup) -> Reduced | None:
    """Replace the many samples at one point by their mean, with its autocorrelated error."""
    settings = setup.settings
    repeats = average_repeats(data, settings.absolute_sigma) if setup.tests_noise else None
    if repeats is None:
        return None
    findings = []
    if repeats.inefficiency > _NOTABLE_INEFFICIENCY:
        message = (
            f"The rows are repeated samples at {repeats.n_series} points, and they are "
            f"autocorrelated: about {repeats.inefficiency:.2g} consecutive samples are worth one "
            "independent sample. The samples at each point were averaged, with errors that allow "
            "for the autocorrelation. This needs no action."
        )
        findings.append(finding("repeated_samples", message, inefficiency=repeats.inefficiency))

    def restore(result: Result) -> Result:
        noise = replace(result.noise, outliers=result.noise.outliers[repeats.point])
        ignored_rows = None if result.ignored_rows is None else result.ignored_rows[repeats.point]
        return replace(
            result, noise=noise, ignored_rows=ignored_rows, diagnosis=[*findings, *result.diagnosis]
        )

    of_means = replace(setup, settings=replace(settings, absolute_sigma=repeats.absolute))
    return Reduced(repeats.means, of_means, restore, repeats.point)


def _drop_constant_columns(data: Measurements, setup: Setup) -> Reduced | None:
    """Drop the slopes along constant columns, which say nothing of the surface where it lies."""
    constant = constant_axes(setup.domain)
    if not constant.any() or data.directions is not None:
        return None
    return Reduced(replace(data, grads=np.where(constant, np.nan, data.grads)), setup)


def _covariance_from_replicas(data: Measurements, setup: Setup) -> Reduced:
    """Estimate a missing covariance from the replicas."""
    return Reduced(with_covariance(data, setup.domain, setup.settings.resampling), setup)


def _rotate_to_axes(data: Measurements, setup: Setup) -> Reduced | None:
    """Turn slopes along the same D directions at every point into slopes along the axes."""
    if (rotated := along_axes(data, setup.domain)) is None:
        return None
    assert data.directions is not None
    shares = data.directions[0] ** 2
    if data.cov is not None:  # The scales are then factors on the errors, and have no unit.
        shares = shares / shares.sum(axis=1, keepdims=True)

    def restore(result: Result) -> Result:
        scale = np.sqrt(shares @ result.noise.scale**2)
        return replace(result, noise=replace(result.noise, scale=scale))

    return Reduced(rotated, setup, restore)


def _drop_zero_filled(data: Measurements, setup: Setup) -> Reduced | None:
    """Leave out a region of a slope map in which a sensor wrote zeros."""
    if not (setup.tests_noise and setup.settings.zeros == "auto" and may_be_zero_filled(data)):
        return None
    if (rows := zero_filled_rows(observe(data, setup.domain))) is None:
        return None
    message = (
        f"In a region that holds {np.mean(rows):.0%} of the points, all slopes are exactly zero "
        "and do not fit the slopes around them. A sensor often writes zeros where it measured "
        "nothing, so they were left out. If that is right, put NaN in their place, or pass a mask "
        "to integrate_grid. If they are real measurements, set zeros='data'."
    )
    found = finding("zero_filled", message, share=float(np.mean(rows)))

    def restore(result: Result) -> Result:
        return _with_ignored_rows(result, rows, found)

    return Reduced(data.without(rows), setup, restore)


def _drop_dead_pixels(data: Measurements, setup: Setup) -> Reduced | None:
    """Leave out the zeros that scattered dead pixels gave, and report them as outliers."""
    if not setup.tests_noise or np.count_nonzero(data.grads == 0) < FEWEST_DEAD:
        return None
    lattice = find_lattice(setup.domain.to_unit(data.X), setup.domain.periodic)
    if lattice is None or not (dead := dead_slopes(lattice, data.grads)).any():
        return None
    rows = dead.any(axis=1)
    count = int(np.count_nonzero(rows))
    message = (
        f"At {count} scattered pixels a slope is exactly zero, which is too often for chance. They "
        "were taken for dead pixels, and their heights come from their neighbours."
    )
    found = finding("dead_pixels", message, count=count)

    def restore(result: Result) -> Result:
        noise = replace(result.noise, outliers=result.noise.outliers | rows)
        return replace(result, noise=noise, diagnosis=[found, *result.diagnosis])

    return Reduced(replace(data, grads=np.where(dead, np.nan, data.grads)), setup, restore)


def _project_on_path(data: Measurements, setup: Setup) -> Reduced | None:
    """Keep only the slope along a path on which several coordinates move at once."""
    path = PathProblem.of(data, setup)
    return None if path is None else Reduced(path.line_data, path.line_setup, path.lift)


def _drop_idle_axes(data: Measurements, setup: Setup) -> Reduced | None:
    """Drop the axes on which the surface does not depend, if that leaves only a few."""
    axes = ActiveAxes.of(data, setup)
    return None if axes is None else Reduced(axes.inner_data, axes.inner_setup, axes.lift)
