"""The order of events in a fit. Every option and every form of the data goes through it."""

from dataclasses import replace
from functools import partial

from .._inputs.measurements import Measurements
from .._observations.observations import observe
from .._settings.settings import Settings, Setup, resolve
from .._solvers.table import select
from .._surface.surface import Surface
from ..exceptions import UndeterminedFitError
from .average import average
from .diagnose import diagnose
from .reduce import reduce
from .result import Result, assemble
from .search import search


def fit_surface(data: Measurements, settings: Settings, swept: bool = False) -> Result:
    """Fit checked measurements. A fit that is `swept` must have nodes that a sweep can vary."""
    # 1. Check the settings against the data.
    setup = resolve(settings, data, swept)
    # 2. Reduce repeats, replicas, directions, zero-filled rows and paths, each by a linear map.
    reduced = reduce(data, setup)
    return reduced.restore(fit_reduced(reduced.data, reduced.setup))


def fit_reduced(data: Measurements, setup: Setup, diagnosed: bool = True) -> Result:
    """Fit measurements that have been reduced. Of a sweep's members, only one is `diagnosed`."""
    obs = observe(data, setup.domain, setup.settings.absolute_sigma)
    # 3. Select the solvers that can take the data, in the order of their table.
    solvers = select(obs, setup.plan)
    # 4 and 5. Converge from a first fit, and then from each proposal of another model.
    candidates = search(obs, solvers, setup)
    # 6. Average the candidates that remain, and add their spread and the lack of fit to the error.
    mean = average(candidates, data, obs, setup)
    # 7. Diagnose once, last, on what will be returned.
    slopes_alone = partial(_fit_slopes_alone, data, setup)
    findings = diagnose(mean, data, obs, setup, slopes_alone) if diagnosed else []
    return assemble(mean, candidates, findings, obs, setup)


def _fit_slopes_alone(data: Measurements, setup: Setup) -> Surface | None:
    """Return the surface without the values, which test it, or None if it needs them."""
    try:
        return fit_reduced(replace(data, values=None, value_var=None), setup, False).surface
    except UndeterminedFitError:
        return None
