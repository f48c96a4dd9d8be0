"""One spline, fitted to gradients."""

from dataclasses import replace
from typing import Any

from scipy.interpolate import NdBSpline
from sklearn.utils.validation import check_is_fitted

from .._observations.domain import Domain
from .._observations.measurements import Measurements
from .._observations.observations import observe
from .._observations.replicas import shrunk_covariance
from .._resources import one_blas_thread
from .._solver.fit import fit
from .._solver.result import Fit
from .._surface.build import build_surface
from .._surface.surface import Surface
from .base import SurfaceEstimator
from .diagnosis import diagnose
from .settings import explicit_nodes, make_plan, resolve_domain, resolve_reference


class GradientSplineRegressor(SurfaceEstimator):
    """A smooth surface with errors, from noisy gradients at scattered points.

    The defaults choose the nodes and the smoothing from the data. The fit of Endrődi's paper is
    ``boundary="natural", smoothing=0``. "Per axis" means one value, or a sequence of D.

    Parameters
    ----------
    n_nodes : int or "auto", per axis, default="auto"
        The number of nodes, ends included. "auto" refines them until the fit stops improving.
    nodes : sequence of D arrays, default=None
        Explicit, increasing nodes. An entry of None leaves that axis to `n_nodes`.
    placement : {"uniform", "quantile", "gradient"}, per axis, default="uniform"
        Where a number of nodes go: evenly, where the points are, or where the surface is steep.
    degree : {3, 4, 5}, per axis, default=3
        The degree of the spline.
    boundary : {"free", "natural", "periodic"}, per axis, default="free"
        The end condition. A periodic axis takes its period from `bounds` or `nodes`, and wraps its
        input.
    bounds : array-like of shape (D, 2), default=None
        The domain. If it or a row of it is None: the ends of `nodes`, or the range of the data.
    smoothing : float or "auto", per axis, default="auto"
        The roughness penalty. "auto" chooses it from the data, and lets it vary along the axis.
        A number s damps waves shorter than about 2π s^(1/4) of the axis, and 0 is no penalty.
    monotonic_cst : {-1, 0, 1}, per axis, default=None
        Make the surface fall or rise along an axis, everywhere in the domain.
    absolute_sigma : bool, default=True
        If False, `sample_cov` gives relative weights, and their scale is estimated.
    resampling : {"jackknife", "bootstrap"}, default="jackknife"
        What the `replicas` are.
    reference_point : array-like of shape (D,), default=None
        Where the surface is `reference_value`, with no error. If None, the measured point nearest
        the lower corner.
    reference_value : float, default=0.0
        The surface at `reference_point`.
    extrapolate : {"warn", "allow", "nan", "raise"}, default="warn"
        What predictions do outside the bounds.

    Attributes
    ----------
    nodes_ : list of D ndarrays
        The nodes on each axis.
    node_values_ : ndarray of shape (len(nodes_[0]), ..., len(nodes_[-1]))
        The surface at the nodes.
    bounds_ : ndarray of shape (D, 2)
        The domain.
    chi2_ : float
        χ² by `sample_cov` as it was given, or by the estimated noise if there was none.
    dof_ : float
        Observations less parameters. Under smoothing, the effective number.
    smoothing_ : ndarray of shape (D,)
        The smoothing, as a geometric mean along each axis.
    noise_scale_ : ndarray of shape (D,)
        The estimated noise of each component, as a standard deviation, if there was no
        `sample_cov`. Otherwise the factor on the given errors, which is 1 if `absolute_sigma`.
    reference_point_ : ndarray of shape (D,)
        The reference point. It has no effect if `values` were given.
    n_features_in_ : int
        D.
    feature_names_in_ : ndarray of shape (D,)
        The names of X's columns, if it had any.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_gradspline import GradientSplineRegressor
    >>> rng = np.random.default_rng(0)
    >>> X = rng.uniform(0, 3, (200, 1))
    >>> slopes = np.cos(X) + rng.normal(0, 0.02, X.shape)
    >>> model = GradientSplineRegressor().fit(X, slopes, 0.02**2)
    >>> model.predict_difference([[1.0]], [[2.0]]).round(2)  # sin 2 - sin 1
    array([0.07])
    """

    _model: Surface

    def __init__(
        self,
        n_nodes: Any = "auto",
        *,
        nodes: Any = None,
        placement: Any = "uniform",
        degree: Any = 3,
        boundary: Any = "free",
        bounds: Any = None,
        smoothing: Any = "auto",
        monotonic_cst: Any = None,
        absolute_sigma: bool = True,
        resampling: str = "jackknife",
        reference_point: Any = None,
        reference_value: float = 0.0,
        extrapolate: str = "warn",
    ) -> None:
        self.n_nodes = n_nodes
        self.nodes = nodes
        self.placement = placement
        self.degree = degree
        self.boundary = boundary
        self.bounds = bounds
        self.smoothing = smoothing
        self.monotonic_cst = monotonic_cst
        self.absolute_sigma = absolute_sigma
        self.resampling = resampling
        self.reference_point = reference_point
        self.reference_value = reference_value
        self.extrapolate = extrapolate

    def to_scipy(self) -> NdBSpline:
        """Return the surface as a SciPy spline.

        Returns
        -------
        spline : scipy.interpolate.NdBSpline
            Equal to `predict` within the bounds. It does not wrap periodic axes.
        """
        check_is_fitted(self)
        return self._model.to_scipy()

    def _fit(self, data: Measurements) -> None:
        result = self._fit_quietly(data)
        # Replicas carry correlations between points, and stated errors leave χ² to show a misfit.
        estimated = data.replicas is None and (data.cov is None or not self.absolute_sigma)
        diagnose(result, self.dof_, check_residuals=estimated)

    def _fit_quietly(self, data: Measurements) -> Fit:
        """Fit and set the fitted attributes, leaving it to the caller to judge the result."""
        params = vars(self)
        domain = resolve_domain(params, data.X)
        plan = make_plan(params, domain)
        reference, reference_value = resolve_reference(params, domain, data)
        data = with_covariance(data, domain, self.resampling)
        with one_blas_thread(data.cov is None or data.cov.ndim < 4):
            obs = observe(data, domain, self.absolute_sigma)
        result = fit(obs, plan)
        space = result.solution.space
        with one_blas_thread(space.layout.cost.small):
            self._model = build_surface(result, domain, reference, reference_value, self.resampling)
            self.chi2_ = result.chi2[0]
            self.dof_ = obs.count - result.solution.n_parameters
        self.nodes_ = [
            domain.from_unit(space.grids[d], d) if given is None else given.copy()
            for d, given in enumerate(explicit_nodes(params, len(reference)))
        ]
        self.node_values_ = space.node_values(self._model.coef) + self._model.offset
        self.bounds_, self.reference_point_ = domain.bounds.copy(), reference.copy()
        self.smoothing_ = result.smoothing()
        self.noise_scale_ = result.noise_scale()
        self.n_features_in_ = len(reference)
        return result

    def _setting(self, name: str) -> Any:
        return getattr(self, name)


def with_covariance(data: Measurements, domain: Domain, resampling: str) -> Measurements:
    """Fill in a missing covariance from the replicas, if there are any."""
    if data.cov is not None or data.replicas is None:
        return data
    return replace(data, cov=shrunk_covariance(domain.to_unit(data.X), data.replicas, resampling))
