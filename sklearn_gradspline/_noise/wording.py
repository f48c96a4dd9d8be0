"""What the noise model finds, in words. Both solvers say it alike."""

from collections.abc import Sequence

import numpy as np

from .._checks.diagnosis import NOT_A_GRADIENT, describe_chi2
from .._typing import Array, Mask
from ..exceptions import NoiseWarning

STEADIED = (
    "The stated variances are themselves noisy, as if from few blocks, so each was pooled with "
    "its neighbours'."
)
PROPORTIONAL = "The noise grows with the slope, so the errors now do too."
SHARP = (
    "In places the slope changes faster than the points can show, as at a kink that no axis "
    "follows. The misfit there was added to the error bars."
)
EDGES = (
    "In places the slopes do not add up around a loop, as at a steep rim, a cliff or a crease. "
    "Steps across such edges were trusted less. A jump in height that no slope shows stays unknown."
)
UNDECIDED = (
    "The slopes wiggle, and the data cannot tell whether that is structure, or noise that "
    "neighbouring points share. It was taken as structure. If it is noise that the errors do not "
    "allow for, the error bars are several times too small: pass replicas from independent runs."
)
LOCAL = (
    "The noise is larger in some places than in others, so the errors now follow "
    "the local size of the residuals."
)
_MOST_LISTED = 8  # outliers that are named


def noise_warning(outliers: Mask, notes: Sequence[str]) -> list[Warning]:
    """Return the one warning that says all that was found, if anything was."""
    rows = np.flatnonzero(outliers)
    if len(rows):
        listed = ", ".join(map(str, rows[:_MOST_LISTED])) + ", ..." * (len(rows) > _MOST_LISTED)
        found = f"Outliers were left out: {len(rows)} of {len(outliers)} points"
        notes = [f"{found} (outliers_; rows {listed}).", *notes]
    advice = "To take the data as they are, set noise='stated' and kinks=None."
    return [NoiseWarning(" ".join([*notes, advice]))] if notes else []


def kink(axis: int, place: float, spread: float) -> str:
    """Say where the slope jumps."""
    return f"The slope has a kink at {place:.5g} ± {spread:.2g} on axis {axis} (kinks_)."


def correlated(lengths: Array) -> str:
    """Say that neighbours share their noise."""
    return (
        "The residuals of neighbouring points are correlated, over distances of about "
        f"{', '.join(f'{x:.2g}' for x in lengths)} (noise_correlation_), so the errors were "
        f"widened. That is right for noise that neighbours share. {NOT_A_GRADIENT}"
    )


def widened(chi2: float, dof: float, factor: float) -> str:
    """Say that the errors were too small."""
    return (
        f"{describe_chi2(chi2, dof)}, so the errors were too small, and were widened {factor:.3g} "
        "times. If sample_cov holds only relative weights, set absolute_sigma=False. "
        f"{NOT_A_GRADIENT}"
    )
