"""The state in a pickle: plain arrays and a format version. docs/saving.md describes it."""

from typing import Any

import numpy as np
from sklearn import config_context

from .._observations.domain import Domain
from .._observations.groups import Group
from .._spline.axis import Axis
from .._spline.space import Space
from .._surface.ensemble import Ensemble
from .._surface.surface import Surface

FORMAT_VERSION = 1

State = dict[str, Any]


def to_plain(estimator: Any) -> State:
    """Return an estimator's attributes, with nothing private left among them."""
    state = {"format_version": FORMAT_VERSION, **vars(estimator)}
    if state.pop("_metadata_request", None) is not None:
        routing = estimator.get_metadata_routing()
        state["requests"] = {
            m: dict(getattr(routing, m).requests) for m in ("fit", "predict", "score")
        }
    model = state.pop("_model", None)
    if model is None or "regressor_" in state:  # a wrapper's surface is saved by its regressor
        return state
    if isinstance(model, Surface):
        return {**state, "surface": _surface_state(model)}
    noise = model.noise and {"points": model.noise[0], "weights": model.noise[1].weights}
    return {**state, "noise": noise}


def from_plain(estimator: Any, state: State) -> None:
    """Restore an estimator from `to_plain`."""
    state = dict(state)
    version = state.pop("format_version")
    if version > FORMAT_VERSION:
        raise ValueError(
            f"This model was saved in format version {version}, which is newer than this "
            f"sklearn-gradspline can read ({FORMAT_VERSION}). Upgrade sklearn-gradspline."
        )
    requests = state.pop("requests", {})
    if "surface" in state:
        state["_model"] = _surface(**state.pop("surface"))
    elif "noise" in state:
        if (noise := state.pop("noise")) is not None:
            U = noise["points"]
            noise = U, Group(slice(0, len(U)), noise["weights"], U.size, "stated")
        members = [member._model for member in state["estimators_"]]
        state["_model"] = Ensemble(members, state["weights_"], noise)
    elif "regressor_" in state:
        state["_model"] = state["regressor_"]._model
    vars(estimator).update(state)
    with config_context(enable_metadata_routing=True):
        for method, wanted in requests.items():
            getattr(estimator, f"set_{method}_request")(**wanted)


def _surface_state(surface: Surface) -> State:
    return {
        "bounds": surface.domain.bounds,
        "axes": [
            {"nodes": a.nodes, "degree": a.degree, "boundary": str(a.boundary), "spread": a.spread}
            for a in surface.space.axes
        ],
        "coef": surface.coef,
        "offset": surface.offset,
        "reference": surface.reference,
        "precisions": surface.precisions,
        "replicas": surface.replicas,
        "resampling": surface.resampling,
    }


def _surface(bounds: np.ndarray, axes: list[State], **fields: Any) -> Surface:
    space = Space([Axis(**{**axis, "nodes": np.array(axis["nodes"])}) for axis in axes])
    periodic = np.array([axis.boundary == "periodic" for axis in space.axes])
    return Surface(Domain(np.array(bounds), periodic), space, **fields)
