"""The leading difference in free energy, from growing shares of a simulation."""

from typing import Any

import numpy as np

from .._runtime.warn import collecting
from .subject import Subject

# The run is cut into this many steps on a line, and on more axes, where each fit takes longer.
_STEPS_ON_A_LINE, _STEPS = 8, 4


def convergence(subject: Subject, start: list[float], end: list[float]) -> dict[str, Any]:
    """Return the difference from one point to another for each share that has visited both."""
    assert subject.fit_first is not None
    steps, ends = _STEPS_ON_A_LINE if len(start) == 1 else _STEPS, np.array([start, end])
    result: dict[str, Any] = {"from": start, "to": end, "share": [], "value": [], "std": []}
    for share in (np.arange(1, steps + 1) / steps).tolist():
        with collecting([]):  # What is wrong with a part of the run is no news of the whole.
            try:
                model = subject.model if share == 1 else subject.fit_first(share)
            except ValueError:  # This share has too few samples.
                continue
            if share < 1 and not model.surface_.sampled(ends).all():
                continue
            value, std = model.predict_difference(ends[:1], ends[1:], return_std=True)
        for key, number in (("share", share), ("value", value[0]), ("std", std[0])):
            result[key].append(float(number))
    return result
