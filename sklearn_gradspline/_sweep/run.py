"""Run a sweep: fit many node sets to the same data, and average the stable fits.

1. One domain and one reference point are fixed for all candidates, and the data are reduced once.
2. If need be, a *first fit* estimates the noise. Its errors are then taken as stated.
3. The candidates are fitted in parallel. Those that succeed and are stable are the *members*.
4. The members are weighted, and form an `Ensemble`.
5. The findings are taken from the first fit, or else from the member of greatest weight.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from joblib import Parallel, delayed

from .._inputs.domain import Domain
from .._inputs.measurements import Measurements
from .._model.fit import fit_reduced
from .._model.reduce import reduce
from .._model.result import NoiseFound, Result
from .._observations.groups import Group
from .._observations.observations import Observations, observe
from .._observations.probes import Probes
from .._runtime.findings import Finding
from .._runtime.progress import with_progress
from .._settings.settings import Settings, Setup, resolve, resolve_domain, resolve_reference
from .._surface.ensemble import Ensemble
from .._typing import Index
from .candidate import Job, Outcome, Params, try_candidate
from .default import default_sweep, without_outliers
from .results import Rules, candidate_rows, tabulate

#: The training rows and the test rows of each fold of a cross-validation.
Splits = Sequence[tuple[Index, Index]]


@dataclass(frozen=True, eq=False)
class Swept:
    """The result of a sweep."""

    ensemble: Ensemble
    settings: Settings  #: The settings that the members share.
    results: dict[str, Any]  #: The columns of `cv_results_`, with a row for each candidate.
    members: dict[int, Result]  #: The fits of the stable candidates, by row.
    best: int  #: The row of greatest weight.
    candidates: list[dict[str, Any]]  #: The rows of `candidates_`.
    noise: NoiseFound
    findings: list[Finding]
    independent: bool  #: False if the residuals show autocorrelated errors.


def sweep(
    data: Measurements, base: Settings, grid: list[Params] | None, splits: Splits, rules: Rules
) -> Swept:
    """Fit every candidate in `grid`, or the default ones, and average those that survive."""
    domain = _shared_domain(base, grid or [{}], data)
    reference, _ = resolve_reference(base, domain, data)
    base = replace(base, bounds=domain.bounds, reference_point=reference)
    reduced = reduce(data, _common_setup(base, domain, data))
    data, base = reduced.data, replace(base, absolute_sigma=reduced.setup.settings.absolute_sigma)
    splits = splits if reduced.rows is None else _splits_of_means(splits, reduced.rows)

    first = _first_fit(data, base, grid, domain)
    if first is not None and first.pilot is not None:
        data = first.pilot.with_fitted_errors(data)
        if base.finds_kinks and any(map(len, first.kinks)):
            base = replace(base, kinks=first.kinks)
    base = replace(base, absolute_sigma=True)
    obs = observe(data, domain)

    job = Job(base, data, splits, rules.stability)
    params = grid or default_sweep(resolve(replace(base, n_nodes="auto"), data), obs, first)
    outcomes = _try_all(params, job, rules)
    # Smoothed fits do not oscillate, and the most stable of them may merely have lost all detail.
    if grid is None and rules.stability == "scaled" and not base.smoothed(data.X.shape[1]):
        outcomes = without_outliers(outcomes)
    results = tabulate(params, outcomes, rules)
    members = {
        row: _with_first_fits_errors(outcome.fitted, first)
        for row, outcome in enumerate(outcomes)
        if results["stable"][row] and outcome.fitted is not None
    }
    best = int(np.argmax(results["weight"]))
    surfaces = [member.surface for member in members.values()]
    ensemble = Ensemble(surfaces, results["weight"][list(members)], _noise_to_propagate(obs))

    # The findings are those of the first fit. If it has none, the best member is checked instead.
    checked = first if first and first.findings else job.fit(params[best], data, diagnosed=True)
    periodogram = checked.pilot.fit.periodogram if checked.pilot else None
    independent = periodogram is None or periodogram.low_frequency_ratio() < 1
    checked = reduced.restore(replace(checked, noise=(first or checked).noise))
    rows = candidate_rows(params, outcomes, results["weight"])
    return Swept(
        ensemble, base, results, members, best, rows, checked.noise, checked.findings, independent
    )


def _common_setup(base: Settings, domain: Domain, data: Measurements) -> Setup:
    """Return the settings by which the data are reduced. They leave out what candidates vary."""
    common = Settings(
        boundary=np.where(domain.periodic, "periodic", "free").tolist(),
        bounds=domain.bounds,
        absolute_sigma=base.absolute_sigma,
        resampling=base.resampling,
        noise=base.noise,
        names=base.names,
    )
    return resolve(common, data, swept=True)


def _noise_to_propagate(obs: Observations) -> tuple[Probes, Group] | None:
    """Return the measured slopes' functionals and weights, for `Ensemble.noise`.

    The ensemble passes that noise through every member to find their covariances. The result is
    None if there are replicas, which serve the same purpose.
    """
    if obs.deviations is not None:
        return None
    group = obs.main_group
    if group.level != "stated":
        # All noisy data have stated errors at this stage, so these are exact and have no noise.
        group = replace(group, weights=0 * group.weights)
    return replace(obs.probes, has_values=False), group


def _splits_of_means(splits: Splits, point: Index) -> Splits:
    """Turn splits of raw samples into splits of their means.

    `point` gives the index of each sample's mean. A mean goes to the side that has its first
    sample.
    """
    first = np.unique(point, return_index=True)[1]
    return [
        (np.flatnonzero(np.isin(first, a)), np.flatnonzero(np.isin(first, b))) for a, b in splits
    ]


def _try_all(grid: list[Params], job: Job, rules: Rules) -> list[Outcome]:
    """Return the outcome of each candidate, in order, computed in parallel."""
    try:
        parallel = Parallel(rules.n_jobs, return_as="generator", batch_size=1)
    except ValueError:
        # This joblib backend returns only lists, so progress is shown only at the end.
        parallel = Parallel(rules.n_jobs, batch_size=1)
    outcomes = parallel(delayed(try_candidate)(params, job) for params in grid)
    try:
        return list(with_progress(outcomes, len(grid), "Node sets") if rules.verbose else outcomes)
    finally:
        if not isinstance(outcomes, list):
            # Closing the generator stops the workers after an interruption.
            outcomes.close()


def _shared_domain(base: Settings, grid: list[Params], data: Measurements) -> Domain:
    """Return the largest box that every valid candidate's nodes cover."""
    domains = []
    for params in grid:
        # An invalid candidate is skipped here. It fails later, and its reason is recorded then.
        with suppress(ValueError):
            domains.append(resolve_domain(replace(base, **params), data))
    if not domains:
        return resolve_domain(replace(base, **grid[0]), data)
    boxes = np.array([domain.bounds for domain in domains])
    return replace(domains[0], bounds=np.c_[boxes[..., 0].max(axis=0), boxes[..., 1].min(axis=0)])


def _first_fit(
    data: Measurements, base: Settings, grid: list[Params] | None, domain: Domain
) -> Result | None:
    """Return a smoothed fit that estimates the noise for all candidates, or None if not needed.

    If each candidate estimated its own noise, all would have χ² = dof, and so equal weights. For a
    default sweep of smoothed fits, this fit also supplies the nodes that the candidates vary.
    """
    smoothed = base.smoothed(data.X.shape[1])
    if smoothed and grid is None:
        return fit_reduced(data, resolve(replace(base, n_nodes="auto"), data, swept=True))
    if base.absolute_sigma and data.cov is not None and not (smoothed and base.noise == "auto"):
        return None
    first_settings = replace(
        _common_setup(base, domain, data).settings,
        noise=base.noise if smoothed else "stated",
        kinks=None if base.finds_kinks else base.kinks,
    )
    return fit_reduced(data, resolve(first_settings, data, swept=True))


def _with_first_fits_errors(member: Result, first: Result | None) -> Result:
    """Return a member with the first fit's noise, and those errors that no nodes would change."""
    if first is None or first.pilot is None:
        return member
    uncertainty = [*member.surface.uncertainty, *first.pilot.systematic]
    noise = replace(first.noise, scale=member.noise.scale)
    return replace(member, surface=replace(member.surface, uncertainty=uncertainty), noise=noise)
