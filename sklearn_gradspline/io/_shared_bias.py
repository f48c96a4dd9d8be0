"""The bias that a group of stretches built together, as each of its walkers felt it.

A walker feels its own hills at once. It feels the others' only after it has next read their files,
which is modelled as one lag for each walker. Hills are put in order by their *moment*: the wall
clock if all files have it, and otherwise the simulated time.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations

import numpy as np

from .._inputs.domain import Domain
from .._typing import Array
from ._hill_files import Stretch
from ._hill_sums import Hills, bias_at


@dataclass(frozen=True, eq=False)
class Samples:
    """Places at which one stretch's walker was."""

    stretch: int  #: Its number in the group.
    times: Array
    X: Array  #: (T, D)
    lags: Array | None = None  #: (T,), to try in place of the walker's own.


@dataclass(frozen=True, eq=False)
class SharedBias:
    """Some stretches that added to one bias."""

    stretches: list[Stretch]
    domain: Domain
    interval: tuple[float, float] | None
    lags: Array | None = None  #: One for each stretch, in the units of the moments.

    @cached_property
    def by_clock(self) -> bool:
        """Whether the moments are wall time."""
        return len(self.stretches) > 1 and all(each.clock is not None for each in self.stretches)

    @cached_property
    def moments(self) -> list[Array]:
        """The moment of each hill of each stretch."""
        if self.by_clock:
            return [_within_seconds(s.clock) for s in self.stretches if s.clock is not None]
        moments: list[Array] = []
        for k, stretch in enumerate(self.stretches):
            restarts = k > 0 and stretch.file == self.stretches[k - 1].file
            shift = moments[-1][-1] + stretch.pace - stretch.times[0] if restarts else 0.0
            moments.append(stretch.times + shift)
        return moments

    @property
    def concurrent(self) -> bool:
        """Whether any two of the stretches ran at the same time."""
        pairs = combinations(self.moments, 2)
        return any(a[0] <= b[-1] and b[0] <= a[-1] for a, b in pairs)

    @property
    def duration(self) -> float:
        """The span of the moments."""
        return float(np.ptp(np.concatenate(self.moments)))

    def at_centres(self) -> list[Array]:
        """Return the bias and its gradient, (n, 1 + D), that met each stretch's hills."""
        return self.at([Samples(k, s.times, s.centres) for k, s in enumerate(self.stretches)])

    def at(self, samples: list[Samples]) -> list[Array]:
        """Return the (T, 1 + D) bias and its gradient for each set of samples."""
        owners = np.concatenate([np.full(len(each.X), each.stretch) for each in samples])
        moments = np.concatenate([self._moments_of(each) for each in samples])
        lags = np.concatenate([self._lags_of(each) for each in samples])
        X = np.vstack([each.X for each in samples])
        felt = X if self.interval is None else X.clip(*self.interval)

        everyone = list(range(len(self.stretches)))
        bias = bias_at(self._hills(everyone), moments - lags, felt, self.domain)
        for k in np.unique(owners[lags != 0]):
            rows = np.flatnonzero(owners == k)
            now_and_then = np.r_[moments[rows], moments[rows] - lags[rows]]
            own = bias_at(self._hills([k]), now_and_then, np.tile(felt[rows], (2, 1)), self.domain)
            bias[rows] += own[: len(rows)] - own[len(rows) :]
        bias[:, 1:] *= felt == X
        return np.split(bias, np.cumsum([len(each.X) for each in samples])[:-1])

    def with_lags(self, lags: Array) -> "SharedBias":
        """Return the same hills, felt after these lags."""
        return replace(self, lags=lags)

    def _lags_of(self, samples: Samples) -> Array:
        if samples.lags is not None:
            return samples.lags
        return np.full(len(samples.X), 0.0 if self.lags is None else self.lags[samples.stretch])

    def _moments_of(self, samples: Samples) -> Array:
        """Interpolate the moments of samples between those of their stretch's hills."""
        stretch, moments = self.stretches[samples.stretch], self.moments[samples.stretch]
        times, first = np.unique(stretch.times, return_index=True)
        # A sample after the last hill must come later than it, and so feel it.
        beyond = np.nextafter(moments[-1], np.inf)
        return np.interp(samples.times, times, moments[first], right=beyond)

    def _hills(self, numbers: list[int]) -> Hills:
        """Return the hills of some stretches, in the order of their moments."""
        moments = np.concatenate([self.moments[k] for k in numbers])
        order = np.argsort(moments, kind="stable")
        columns = (
            np.concatenate([getattr(self.stretches[k], name) for k in numbers])[order]
            for name in ("centres", "widths", "heights", "stretched")
        )
        return Hills(moments[order], *columns)


def _within_seconds(clock: Array) -> Array:
    """Spread the hills evenly over each whole second of a clock.

    The first and the last second are only partly used, so there the hills come at the usual rate.
    """
    _, first, second, counts = np.unique(clock, True, True, True)
    places, rates = np.arange(len(clock)) - first[second] + 0.5, counts.astype(float)
    rates[[0, -1]] = counts.max()
    places[second == 0] += rates[0] - counts[0]
    return clock + places / rates[second]
