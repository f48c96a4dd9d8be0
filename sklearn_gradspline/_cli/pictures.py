"""The pictures in a report. matplotlib is imported only to draw."""

import io
from importlib.util import find_spec
from typing import Any

from .._plots.gradients import GradientFitDisplay
from .._plots.surface import SurfaceDisplay
from .._plots.sweep import NodeSearchDisplay
from .inputs import Input
from .survey import Survey

NO_PICTURES = (
    "The report has no pictures, since matplotlib is missing. To get them, run: "
    "pip install 'sklearn-gradspline[cli]'"
)
_MOST_MARKED = 3000  # measured points on the map of the error
_DPI = 110


def can_draw() -> bool:
    """Whether matplotlib is installed."""
    try:
        return find_spec("matplotlib") is not None
    except (ImportError, ValueError):
        return False


def draw_all(model: Any, given: Input, seen: Survey) -> dict[str, bytes]:
    """Return PNG images, by the section that each belongs to."""
    if not can_draw():
        return {}
    import matplotlib

    matplotlib.use("Agg")
    import matplotlib.pyplot as plt

    data, first_path = given.data, next(iter(seen.paths.values()), None)
    marked = data.X if len(data.X) <= _MOST_MARKED else None
    where = {key: data.fit_params.get(key) for key in ("directions", "footprint")}
    moving = [d for d, x in enumerate(data.X.T) if x.min() < x.max()][:2] or [0]
    displays: dict[str, Any] = {
        "surface": SurfaceDisplay.from_estimator(
            model, marked, features=moving, stationary=seen.minima, path=first_path
        ),
        "residuals": GradientFitDisplay.from_estimator(
            model, data.X, data.grads, data.sample_cov, **where
        ),
    }
    if first_path is not None and data.X.shape[1] > 1:
        displays["path"] = SurfaceDisplay.from_profile(first_path)
    for d, profile in enumerate(seen.profiles):
        displays[f"profile {d}"] = SurfaceDisplay.from_profile(profile, [given.names[d]])
    if hasattr(model, "cv_results_"):
        displays["sweep"] = NodeSearchDisplay.from_estimator(model)
    pictures = {}
    for name, display in displays.items():
        buffer = io.BytesIO()
        display.figure_.savefig(buffer, format="png", dpi=_DPI, metadata={"Software": None})
        plt.close(display.figure_)
        pictures[name] = buffer.getvalue()
    return pictures
