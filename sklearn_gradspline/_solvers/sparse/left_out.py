"""The terms that a sparse fit has left out. They guide its growth, and stay in its error."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from ..._observations.observations import Observations
from ..._spline.sparse_space import SparseSpace
from ..._typing import Array, Index
from ..protocol import Truncation
from ..uncertainty import LowRank
from .evidence import Iterate
from .growth import candidates, held_terms, with_constant
from .prior import ranks_of

# This many of the best terms beyond the fit are looked at.
_COUNT = 1000
# The caps on a term's squared signal-to-noise ratio that are tried.
_CAPS = np.geomspace(1e-3, 1e3, 40)
# The terms beyond those that are looked at add at most this many times as much again.
_MOST_TAIL = 30.0
# The prior cannot know of detail beyond a gap in the spectrum, and on many axes no curl rules it
# out. So the terms add at least this much χ² for each degree of freedom of the fit. That about
# doubles the error bar where the residuals are all noise that no stated error explains.
UNSEEN = 5.0


@dataclass(frozen=True, eq=False)
class LeftOut:
    """The best terms that are not in a fit, in the order of their signal-to-noise ratios."""

    fitted: Iterate
    terms: Index
    ratios: Array  #: Each term's squared signal-to-noise ratio, by the prior.

    @classmethod
    def of(cls, fitted: Iterate, obs: Observations, scales: Array) -> "LeftOut":
        """Ask the fit's prior for them."""
        space = fitted.space
        terms, ratios = candidates(
            obs, space.bases, fitted.prior, scales, held_terms(fitted), space.size + _COUNT
        )
        in_fit = {term.tobytes() for term in space.terms}
        out = np.flatnonzero([term.tobytes() not in in_fit for term in terms])[:_COUNT]
        return cls(fitted, terms[out], ratios[out])

    @cached_property
    def _space(self) -> SparseSpace:
        return SparseSpace(self.fitted.space.bases, with_constant(self.terms))

    @cached_property
    def _variances(self) -> Array:
        """The prior variance of each term of `_space`."""
        ranks = ranks_of(self._space.bases, self.terms)
        return np.r_[0.0, np.exp(self.fitted.prior.log_variances(ranks))]

    def uncertainty(self, edf: float) -> LowRank:
        """Return the terms, as large as the prior and a fit of this `edf` allow."""
        # Together they cannot be much larger than the noise, or the residuals would show them.
        totals = np.minimum(self.ratios, _CAPS[:, None]).sum(axis=1)
        cap = np.max(_CAPS[totals < edf], initial=_CAPS[0])
        variances = self._variances * np.r_[0.0, np.minimum(cap / (self.ratios + 1e-300), 1.0)]
        return LowRank(self._space, sparse.diags_array(np.sqrt(variances)).tocsr())

    def truncation(self, obs: Observations) -> Truncation:
        """Return the share of the residuals that these and all later terms are expected to make."""
        # The sum of the ratios is the χ² that the terms are expected to add. If the later half adds
        # q times the earlier, take the rest to go on as a geometric series.
        earlier, later = (half.sum() for half in np.array_split(self.ratios, 2))
        tail = min(1 / max(1 - later / (earlier + 1e-300), 1e-300), _MOST_TAIL)
        expected = max(tail * earlier, UNSEEN * float(self.fitted.solved.edf.sum()))
        return Truncation(np.inf, float(min(expected / obs.count, 1.0)))
