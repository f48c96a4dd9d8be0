"""Smooth surfaces with error bars, from noisy gradients at scattered points."""

from . import datasets, exceptions, io
from ._estimators.instability import node_instability
from ._estimators.regressor import GradientSplineRegressor
from ._estimators.search import NodeSearchCV
from ._estimators.transformed import TransformedCoordinatesRegressor
from ._jackknife import block_jackknife
from ._paths import integrate_paths
from ._plots.gradients import GradientFitDisplay
from ._plots.surface import SurfaceDisplay
from ._plots.sweep import NodeSearchDisplay

__version__ = "0.1.0"

__all__ = [
    "GradientFitDisplay",
    "GradientSplineRegressor",
    "NodeSearchCV",
    "NodeSearchDisplay",
    "SurfaceDisplay",
    "TransformedCoordinatesRegressor",
    "block_jackknife",
    "datasets",
    "exceptions",
    "integrate_paths",
    "io",
    "node_instability",
]

# A pickle names its class by module. This is the one name that will never move.
for _estimator in (GradientSplineRegressor, NodeSearchCV, TransformedCoordinatesRegressor):
    _estimator.__module__ = __name__
