"""The paper's whole procedure: sweep node sets, drop the unstable, average the rest."""

from collections import Counter
from contextlib import closing, suppress
from dataclasses import replace
from numbers import Integral, Real
from typing import Any

import numpy as np
from joblib import Parallel, delayed
from sklearn.base import clone
from sklearn.model_selection import KFold, ParameterGrid, check_cv

from .._observations.domain import Domain
from .._observations.measurements import Measurements
from .._observations.observations import Observations, observe
from .._surface.ensemble import Ensemble
from .._typing import Array, Index
from .base import SurfaceEstimator
from .candidate import Job, Outcome, try_candidate
from .diagnosis import warn_if_poor
from .instability import KINDS, check_regressor
from .progress import with_progress
from .regressor import GradientSplineRegressor, with_covariance
from .settings import check_option, resolve_domain, resolve_reference
from .sweep import default_sweep, without_outliers

# Members are averaged and their errors combined, so they must agree on these.
_SHARED = {"bounds", "reference_point", "reference_value", "absolute_sigma", "resampling"}


class NodeSearchCV(SurfaceEstimator):
    """An average over node sets, with statistical and systematic errors.

    Each candidate is fitted, the unstable ones are dropped, and the rest are averaged. Their
    weighted standard deviation is the systematic error. All share one domain and one reference.

    Parameters
    ----------
    estimator : GradientSplineRegressor, default=None
        The fit to vary. None is the paper's: ``boundary="natural", smoothing=0``.
    param_grid : dict or list of dicts, default=None
        The candidates, as in `GridSearchCV`. If None, the number and position of the nodes are
        varied around the best that a quick search finds.
    cv : int, splitter or iterable of splits, default=None
        Adds held-out χ² to the results. An integer is that many shuffled folds, with a fixed seed.
    weighting : {"G", "aic", "cv"}, default="G"
        The weight of a member: dof / χ², Akaike's weight, or 1 / held-out χ². "aic" favours a few
        members, which makes the systematic error too small.
    stability : {"scaled", "paper", None}, default="scaled"
        The `kind` of `node_instability`. None keeps every fit.
    max_instability : float, default=0.05
        The largest instability of a member.
    n_jobs : int, default=None
        The number of joblib workers. The results do not depend on it.
    verbose : int, default=0
        1 shows a progress bar.

    Attributes
    ----------
    cv_results_ : dict of columns
        One row per candidate: ``params``, ``chi2``, ``dof``, ``instability``, ``stable``,
        ``weight``, ``failure`` (None, or the reason), and with `cv`, ``cv_chi2`` (held-out χ² per
        observation). If the noise had to be estimated, all χ² use one common estimate.
    estimators_ : list of GradientSplineRegressor
        The members.
    weights_ : ndarray of shape (len(estimators_),)
        Their weights, which sum to 1.
    best_estimator_ : GradientSplineRegressor
        The member of greatest weight.
    best_params_ : dict
        Its entry in ``cv_results_["params"]``.
    bounds_ : ndarray of shape (D, 2)
        The domain.
    reference_point_ : ndarray of shape (D,)
        The reference point.
    noise_scale_ : ndarray of shape (D,)
        As in `GradientSplineRegressor`.
    n_features_in_ : int
        D.
    feature_names_in_ : ndarray of shape (D,)
        The names of X's columns, if it had any.

    Examples
    --------
    >>> from sklearn_gradspline import GradientSplineRegressor, NodeSearchCV, datasets
    >>> leg = datasets.load_alchemical("benzene_vdw")
    >>> free_ends = GradientSplineRegressor(smoothing=0)
    >>> search = NodeSearchCV(free_ends).fit(leg.X, leg.grads, leg.sample_cov)
    >>> change, total = search.predict_difference([[0.0]], [[1.0]], return_std=True)
    >>> bool(abs(change[0] - leg.f_mbar[-1]) < total[0])
    True
    """

    def __init__(
        self,
        estimator: GradientSplineRegressor | None = None,
        param_grid: Any = None,
        *,
        cv: Any = None,
        weighting: str = "G",
        stability: str | None = "scaled",
        max_instability: float = 0.05,
        n_jobs: int | None = None,
        verbose: int = 0,
    ) -> None:
        self.estimator = estimator
        self.param_grid = param_grid
        self.cv = cv
        self.weighting = weighting
        self.stability = stability
        self.max_instability = max_instability
        self.n_jobs = n_jobs
        self.verbose = verbose

    def _fit(self, data: Measurements) -> None:
        self._check_settings()
        grid = None if self.param_grid is None else self._candidates()
        base = GradientSplineRegressor(boundary="natural", smoothing=0)
        if self.estimator is not None:
            base = clone(check_regressor(self.estimator))
        domain = _shared_domain(base, grid or [{}], data.X)
        reference, _ = resolve_reference(vars(base), domain, data)
        base.set_params(bounds=domain.bounds, reference_point=reference)
        data, noise_scale = _common_noise(
            base, with_covariance(data, domain, base.resampling), domain
        )
        base.set_params(absolute_sigma=True)
        obs = observe(data, domain)
        grid = grid or default_sweep(base, data, domain, obs)

        outcomes = self._run(grid, Job(base, data, self._splits(data.X), self.stability))
        if self.param_grid is None and self.stability == "scaled":
            outcomes = without_outliers(outcomes)
        results = self._tabulate(grid, outcomes)
        kept, best = np.flatnonzero(results["stable"]), int(np.argmax(results["weight"]))

        self.cv_results_ = results
        self.estimators_: list[Any] = [outcomes[i].model for i in kept]
        for member in self.estimators_ if hasattr(self, "feature_names_in_") else []:
            member.feature_names_in_ = self.feature_names_in_
        self.weights_ = results["weight"][kept]
        self.best_estimator_: Any = outcomes[best].model
        self.best_params_ = grid[best]
        self.bounds_, self.reference_point_ = domain.bounds.copy(), reference.copy()
        self.noise_scale_, self.n_features_in_ = noise_scale, len(reference)
        self._model = Ensemble([m._model for m in self.estimators_], self.weights_, _noise(obs))
        warn_if_poor(outcomes[best].chi2, outcomes[best].dof)

    def _check_settings(self) -> None:
        check_option(self.weighting, "weighting", ("G", "aic", "cv"))
        check_option(self.stability, "stability", (*KINDS, None))
        if not (isinstance(self.max_instability, Real) and self.max_instability >= 0):
            raise ValueError(f"max_instability is {self.max_instability!r}. Give a number >= 0.")
        if self.weighting == "cv" and self.cv is None:
            raise ValueError("weighting='cv' needs held-out data. Set cv, such as cv=5.")

    def _candidates(self) -> list[dict[str, Any]]:
        grid = list(ParameterGrid(self.param_grid))
        if not grid:
            raise ValueError("param_grid is empty. Give some candidates, or None.")
        if shared := sorted(_SHARED.intersection(set().union(*grid))):
            raise ValueError(
                f"param_grid varies {shared}, which members share. Set it on estimator."
            )
        return grid

    def _splits(self, X: Array) -> list[tuple[Index, Index]]:
        if self.cv is None:
            return []
        # Rows often come in grid order, where unshuffled folds would test extrapolation.
        cv = (
            KFold(self.cv, shuffle=True, random_state=0)
            if isinstance(self.cv, Integral)
            else self.cv
        )
        return [(np.asarray(train), np.asarray(test)) for train, test in check_cv(cv).split(X)]

    def _run(self, grid: list[dict[str, Any]], job: Job) -> list[Outcome]:
        parallel = Parallel(self.n_jobs, return_as="generator", batch_size=1)
        with closing(parallel(delayed(try_candidate)(params, job) for params in grid)) as outcomes:
            return list(
                with_progress(outcomes, len(grid), "Node sets") if self.verbose else outcomes
            )

    def _tabulate(self, grid: list[dict[str, Any]], outcomes: list[Outcome]) -> dict[str, Any]:
        """Filter and weigh the candidates."""
        columns = ["chi2", "dof", "instability"] + ["cv_chi2"] * (self.cv is not None)
        table = {name: np.array([getattr(o, name) for o in outcomes], float) for name in columns}
        failures = [outcome.failure for outcome in outcomes]
        fitted = np.array([failure is None for failure in failures])
        stable = fitted & ~(table["instability"] > self.max_instability)
        if not stable.any():
            raise ValueError(self._explain(failures, table["instability"][fitted]))
        if self.weighting == "aic":  # the count of observations is common to all
            aic = (table["chi2"] - 2 * table["dof"])[stable]
            merit = np.exp((aic.min() - aic) / 2)
        else:
            misfit = table["cv_chi2"] if self.weighting == "cv" else table["chi2"] / table["dof"]
            merit = 1 / np.maximum(misfit[stable], 1e-12)  # exact fits share the weight equally
        weight = np.zeros(len(grid))
        weight[stable] = merit / merit.sum()
        return {"params": grid, **table, "stable": stable, "weight": weight, "failure": failures}

    def _explain(self, failures: list[str | None], instabilities: Array) -> str:
        message = f"None of the {len(failures)} candidates survived."
        if len(instabilities):
            message += (
                f" {len(instabilities)} were unstable: the least instability was "
                f"{instabilities.min():.3g}, above max_instability={self.max_instability}. Put "
                "fewer nodes in param_grid, raise max_instability, or pass a smoothed estimator."
            )
        if reasons := Counter(filter(None, failures)):
            message += f" {reasons.total()} failed, such as this: {reasons.most_common(1)[0][0]}"
        return message

    def _setting(self, name: str) -> Any:
        return getattr(self.estimator or self.best_estimator_, name)


def _shared_domain(base: GradientSplineRegressor, grid: list[dict[str, Any]], X: Array) -> Domain:
    """Return the largest box that every valid candidate's nodes cover."""
    settings = [vars(clone(base).set_params(**params)) for params in grid]
    domains = []
    for params in settings:
        with suppress(ValueError):  # that candidate will fail, with its reason
            domains.append(resolve_domain(params, X))
    if not domains:
        return resolve_domain(settings[0], X)
    boxes = np.array([domain.bounds for domain in domains])
    return replace(domains[0], bounds=np.c_[boxes[..., 0].max(axis=0), boxes[..., 1].min(axis=0)])


def _common_noise(
    base: GradientSplineRegressor, data: Measurements, domain: Domain
) -> tuple[Measurements, Array]:
    """Estimate the noise once, if need be. Members that each did so would all have χ² = dof."""
    if data.cov is not None and check_option(base.absolute_sigma, "absolute_sigma", (True, False)):
        return data, np.ones(data.X.shape[1])
    pilot = GradientSplineRegressor(
        boundary=np.where(domain.periodic, "periodic", "free").tolist(),
        bounds=domain.bounds,
        absolute_sigma=False,
    )
    pilot._fit_quietly(replace(data, replicas=None))
    variances = pilot.noise_scale_**2
    cov = np.broadcast_to(variances, data.X.shape) if data.cov is None else data.cov * variances[0]
    return replace(data, cov=cov), pilot.noise_scale_


def _noise(obs: Observations) -> Any:
    """Return what the ensemble needs to probe its members with the gradients' noise."""
    if obs.shifts is not None:
        return None
    group = obs.groups[0]
    return obs.U, group if group.noise == "stated" else replace(group, weights=0 * group.weights)
