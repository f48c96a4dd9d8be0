"""Test the stated errors against the data, and allow for whatever is found."""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy import stats

from .._inputs.domain import Domain
from .._inputs.measurements import Measurements
from .._select.allowed import MOST_NODES, Allowed
from .._select.choose import MOST_AXES, with_finer_start
from .._select.weights import POOR_FIT
from .._typing import Array, Mask
from . import wording
from .attempt import Attempt
from .curl import SharedNoise, shared_noise
from .kinks import Kink, with_kink
from .memory import may_hide_memory, remembered_noise, suspect_memory
from .spikes import without_spike
from .tails import explain_tails, has_heavy_tails, has_noisy_variances

_MOST_KINKS, _MOST_SPIKES, _MOST_ROUNDS = 6, 4, 3
_FIRST_NODES = 160  # tuning takes time as the cube of the nodes on an axis
_CHANCE = 1e-3  # of a χ² this large, below which the errors are widened
_UNDECIDED = 25.0  # in the score: correlated noise that trails by less may yet be the truth
_AGREES = 3.0  # standard deviations, within which a point is no outlier by any test
_MATTERS = 1.1  # χ²/dof: a smaller excess changes the errors by under 5%


@dataclass(eq=False)
class NoiseModel:
    """The fit as it stands, and what has been found on the way to it."""

    attempt: Attempt
    outliers: Mask  #: (n,)
    correlation: Array  #: (D,) lengths in the unit box
    kinks: list[Kink] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    #: Whether the errors in `attempt` are no longer the given ones.
    reweighed: bool = False
    #: Whether the surface has a feature that the spline can only round off.
    sharp_feature: bool = False
    #: Whether the nodes had run out of room when the errors were widened.
    outgrown: bool = False
    #: Whether the data cannot tell fine structure from correlated noise.
    undecided: bool = False

    def look_for_kinks(self) -> None:
        """Add kinks for as long as the evidence favours another."""
        while len(self.kinks) < _MOST_KINKS and (found := with_kink(self.attempt)):
            kink, self.attempt = found
            self.kinks.append(kink)

    def forget_kinks(self, given: Allowed) -> None:
        """Drop the kinks that were found, which may only have served bad points."""
        if self.kinks:
            allowed = replace(self.attempt.allowed, kinds=given.kinds)
            self.attempt = replace(self.attempt, allowed=allowed).refit(self.attempt.data)
            self.kinks = []

    def look_for_spikes(self) -> None:
        """Drop single bad points to which the spline has bent."""
        for _ in range(_MOST_SPIKES):
            if not (found := without_spike(self.attempt)):
                return
            row, self.attempt = found
            self.outliers[row] = True

    def take_back_good_points(self, first: Attempt) -> None:
        """Restore points that only looked bad while a bad neighbour was bending the spline."""
        if self.reweighed:  # then the points that were left out have no errors to be judged by
            return
        rows = np.flatnonzero(self.outliers)
        good = rows[self.attempt.misses(first, rows) < _AGREES]
        if len(good):
            self.outliers[good] = False
            self.attempt = self.attempt.refit(first.data.without(self.outliers))

    def look_at_tails(self) -> bool:
        """Drop outliers and mend the variances. Tell whether anything changed."""
        changed = False
        for _ in range(_MOST_ROUNDS):
            noisy = not (changed or self.reweighed) and has_noisy_variances(self.attempt)
            if self.sharp_feature or not (noisy or has_heavy_tails(self.attempt)):
                break
            tails = explain_tails(self.attempt, as_given=not self.reweighed)
            self.sharp_feature = tails.sharp_feature
            if not (tails.notes or tails.outliers.any()):
                break
            data = self.attempt.with_errors(tails.errors) if tails.notes else self.attempt.data
            absolute = not self.attempt.estimated
            self.attempt = self.attempt.refit(data.without(tails.outliers), absolute)
            self.outliers |= tails.outliers
            self.notes += tails.notes
            self.reweighed |= bool(tails.notes)
            changed = True
        return changed

    def look_for_ripples(self) -> None:
        """Go on to finer nodes, if the fit was held back or its residuals call for that."""
        attempt = self.attempt
        allowed = replace(attempt.allowed, most_nodes=MOST_NODES)
        if attempt.allowed.most_nodes < min(
            2 * max(attempt.choice.solution.space.shape), MOST_NODES
        ):
            attempt = replace(attempt, allowed=allowed).refit(attempt.data)
        finer = with_finer_start(attempt.choice, allowed)
        if finer is not attempt.choice or attempt.allowed.most_nodes < MOST_NODES:
            attempt = replace(attempt, allowed=allowed, choice=finer)
        self.attempt = attempt

    def look_for_shared_noise(self) -> None:
        """Tell noise that neighbours share from ripples that the first nodes missed."""
        first, D = self.attempt, len(self.correlation)
        testable = first.data.replicas is None and not first.data.correlated_points
        if testable and D > 1 and (shared := shared_noise(first)) and _matters(shared, first):
            self._adopt(shared, first)
            self._adopt(shared_noise(self.attempt, again=True) or shared, first)
            return
        memory = remembered_noise(first) if testable and D == 1 and suspect_memory(first) else None
        matters = memory is not None and _matters(memory.noise, first)
        if not (memory and matters and memory.complete and memory.score < first.choice.score):
            self.look_for_ripples()
        if memory and matters and memory.score < self.attempt.choice.score:
            self._adopt(memory.noise, first)
        elif memory:
            self.undecided = memory.score < self.attempt.choice.score + _UNDECIDED
        elif testable and D == 1:
            self.undecided = may_hide_memory(self.attempt)

    def _adopt(self, shared: SharedNoise, first: Attempt) -> None:
        errors = shared.errors if first.estimated else np.maximum(shared.errors, first.errors)
        self.attempt = first.refit(first.with_errors(errors), absolute=True)
        self.correlation, self.reweighed = shared.lengths, True

    def widen(self) -> None:
        """Scale absolute errors up, if the residuals are too large for them."""
        attempt = self.attempt
        if attempt.choice.solution.obs.main_group.noise != "stated" or self.correlation.any():
            return
        chi2, dof = attempt.choice.chi2_scaled, attempt.choice.dof
        # Variances from a few replicas raise χ² by themselves, and the errors do not rest on them.
        excused = attempt.data.cov_from_replicas and chi2 < POOR_FIT * dof
        if excused or not too_large_for_errors(chi2, dof):
            return
        self.outgrown = not attempt.choice.resolved
        errors = attempt.errors * np.sqrt(chi2 / dof)
        if np.isnan(attempt.allowed.smoothing).any():  # then the smoothing depends on the scale
            loose = attempt.refit(attempt.data, absolute=False)
            errors = np.fmax(loose.errors * _by_component(loose), attempt.errors)
        self.attempt, self.reweighed = attempt.refit(attempt.with_errors(errors)), True
        factor = np.exp(np.nanmean(np.log(errors / attempt.errors)))
        self.notes.append(wording.widened(chi2, dof, factor))

    def summary(self) -> list[str]:
        """Put the findings into words, apart from the outliers."""
        notes, domain = [], self.attempt.domain
        for kink in self.kinks:
            place = float(domain.from_unit(np.array(kink.position), kink.axis))
            notes.append(wording.kink(kink.axis, place, kink.spread * domain.span[kink.axis]))
        if self.correlation.any():
            notes.append(wording.correlated(self.correlation * domain.span))
        elif self.undecided and not self.kinks:
            notes.append(wording.UNDECIDED)
        return notes + self.notes + [wording.SHARP] * self.sharp_feature


def _matters(shared: SharedNoise, attempt: Attempt) -> bool:
    """Whether the stated errors fail to cover shared noise. They are a floor in any case."""
    return attempt.estimated or bool(np.nanmean((shared.errors / attempt.errors) ** 2) > _MATTERS)


def too_large_for_errors(chi2: float, dof: float) -> bool:
    """Whether χ² is large enough to matter, and not by chance."""
    return bool(dof >= 1 and chi2 > _MATTERS * dof and stats.chi2.sf(chi2, dof) < _CHANCE)


def _by_component(attempt: Attempt) -> Array:
    """Return (m,) factors on the errors, which are 1 unless the components clearly differ."""
    dof = np.maximum(np.nansum(1 - attempt.leverages, axis=0), 1e-9)
    levels = np.nansum((attempt.residuals / attempt.errors) ** 2, axis=0) / dof
    chances = stats.chi2.sf(levels * dof, dof)
    differ = (dof > 1) & (np.minimum(chances, 1 - chances) < _CHANCE)
    return np.sqrt(np.where(dof > 1, levels, 1.0)) if differ.any() else np.ones(len(dof))


def model_noise(first: Attempt, tests_noise: bool, finds_kinks: bool) -> NoiseModel:
    """Go from a fit that takes the errors at their word to one that has tested them."""
    n, D = first.data.X.shape
    model = NoiseModel(first, np.zeros(n, dtype=bool), np.zeros(D))
    noisy = (tests_noise or finds_kinks) and bool(first.noisy.any())
    tests_noise, finds_kinks = tests_noise and noisy, finds_kinks and noisy
    if D > MOST_AXES:  # there is only a straight line along each, and no neighbour is near
        if tests_noise:
            model.widen()
        return model
    # Bad points would pass for shared noise, so that waits until they are gone.
    postponed = tests_noise and has_heavy_tails(first)
    if tests_noise and not postponed:
        model.look_for_shared_noise()
    else:
        model.look_for_ripples()
    if finds_kinks:
        model.look_for_kinks()
    if tests_noise and D == 1:
        model.look_for_spikes()
    if tests_noise and not model.correlation.any():
        changed = model.look_at_tails()
        if model.sharp_feature:
            # Wider errors would round the feature off, unless the fit has already assumed them.
            if model.attempt.choice.inflation > 1:
                model.widen()
            return model
        if D > 1:
            model.look_for_spikes()
        if model.outliers.any():
            changed = True
            model.take_back_good_points(first)
            model.forget_kinks(first.allowed)
        if changed and finds_kinks:
            model.look_for_kinks()
        if changed or postponed:
            model.look_for_shared_noise()
        model.widen()
    return model


def first_attempt(data: Measurements, absolute: bool, domain: Domain, allowed: Allowed) -> Attempt:
    """Fit, but on a line do not yet go far in following what may be correlated noise."""
    if len(domain.bounds) == 1:
        allowed = replace(allowed, most_nodes=_FIRST_NODES)
    return Attempt.of(data, absolute, domain, allowed)
