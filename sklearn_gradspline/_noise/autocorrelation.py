"""The noise term for errors that are correlated between neighbouring points.

A smooth surface is affected only by the long wavelengths of the noise. So the fit treats the noise
as independent, but uses its *long-run variance*, the spectral density f(0), in place of its
variance. The ratio of the two is the variance inflation factor.

On two or more axes the curl of the residuals is pure noise, and shows the spectrum. 1-D data have
no curl, so their rapid fluctuations may be signal or noise, and the search tries both (see
`fluctuations.py`). A *channel* is one component of the slope, or the value.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from .._inputs.domain import Domain
from .._observations.observations import Observations
from .._runtime.findings import Finding, finding
from .._solvers.protocol import LEAST_NOISE, Fit
from .._typing import Array
from .dispersion import NOT_A_GRADIENT_ADVICE
from .fluctuations import autocorrelated_proposals, autocorrelation_penalty
from .leave_one_out import LeaveOneOut
from .neighbourhood import local_variances
from .spectrum import Spectrum, fit_spectrum, spectrum_in_bins
from .term import NoiseTerm, Proposal, Solve

if TYPE_CHECKING:
    from .model import NoiseModel

# Noise below `LEAST_NOISE` is not taken as autocorrelated, since the spline's approximation error
# is smooth too. The size of the noise is this quantile of the slopes' variances, a heuristic.
_NOISE_QUANTILE = 0.75
# The model with noise that is shared within bins gets a criterion this far below its parent's. The
# parent then keeps a quarter of the weight, since detail too fine for the bins looks the same. The
# value is chosen by judgement.
_LEAD_IN_BINS = 4.0


@dataclass(frozen=True, eq=False)
class Autocorrelation(NoiseTerm):
    """The long-run variance of the slopes' noise."""

    #: Whether the spectrum is estimated from each fit. On 1-D data only a proposal turns that on.
    estimated: bool
    #: The (channels, 1) long-run variances over the stated ones. None for independent noise.
    long_run: Array | None = None
    spectrum: Spectrum | None = None
    #: For 1-D data: how well the residuals match the stated errors, from 0 to 1, if the
    #: fluctuations are fitted as signal.
    agreement_as_signal: float = 0.0

    @property
    def active(self) -> bool:
        """Whether the noise is taken to be autocorrelated."""
        return self.long_run is not None

    @property
    def inflation(self) -> float:
        """The long-run variance over the variance."""
        return 1.0 if self.spectrum is None else self.spectrum.inflation

    @property
    def deviance(self) -> float:  # type: ignore[override]
        """The change in -2 log likelihood from white noise to this spectrum, by Whittle."""
        return 0.0 if self.spectrum is None else self.spectrum.deviance

    def lengths(self, domain: Domain) -> Array:
        """Return the (D,) correlation lengths in the user's units, or 0 if there are none."""
        if self.spectrum is None or self.spectrum.probability <= 0.5:
            return np.zeros(len(domain.span))
        return self.spectrum.lengths * domain.span

    def factors(self, obs: Observations) -> Array | None:
        """Return the long-run variances."""
        return self.long_run

    def long_run_dispersions(self, loo: LeaveOneOut) -> Array:
        """Return the (channels,) factors on the stated variances from this term and the solver."""
        dispersions = loo.obs.per_channel(loo.fit.dispersions)
        return dispersions if self.long_run is None else dispersions * self.long_run[:, 0]

    def hypothesis(self, fit: Fit) -> bool:
        """Return whether the noise is autocorrelated."""
        return self.active

    def updated(
        self, loo: LeaveOneOut, before: "NoiseModel", now: "NoiseModel"
    ) -> "Autocorrelation":
        """Fit the spectrum to the periodogram of the residuals."""
        if not self.estimated:
            return self
        spectrum = fit_spectrum(loo.fit.periodogram, loo.obs.count - loo.fit.edf)
        slopes = loo.obs.kinds[0]
        # The power was measured under the old variance function, whose mean the new need not keep.
        change = now.variance_function.mean_precision(slopes)
        change /= before.variance_function.mean_precision(slopes)
        return self._with_spectrum(spectrum, loo, change)

    def _with_spectrum(
        self, spectrum: Spectrum | None, loo: LeaveOneOut, change: float = 1.0
    ) -> "Autocorrelation":
        """Return the term for this spectrum times `change`, or for independent noise if it is none.

        The noise also counts as independent if it is too small to be told from the spline's error,
        or if it stays within absolute errors.
        """
        fit, obs, slopes = loo.fit, loo.obs, loo.obs.kinds[0]
        independent = replace(self, long_run=None, spectrum=None)
        if spectrum is None:
            return independent
        estimate = self.long_run_dispersions(loo) * spectrum.long_run_variance * change
        # With only the likelihood of the curl, the residuals' ratios just mirror the weights.
        has_own_levels = obs.main_group.level == "unknown" and obs.probes.n_slopes > 1
        if self.active and has_own_levels and fit.has_full_likelihood:
            estimate[slopes] *= _relative_levels(loo)
        # Absolute errors are never narrowed, so their factor is at least 1.
        floors = obs.per_channel([group.absolute for group in obs.groups])
        long_run = np.ones((len(obs.targets), 1))
        long_run[slopes, 0] = np.maximum(estimate, floors)[slopes]

        variance = np.quantile(loo.variances[slopes][loo.known[slopes]], _NOISE_QUANTILE)
        above_resolution = (
            variance * spectrum.long_run_variance > LEAST_NOISE**2 * fit.obs.mean_square_slope
        )
        if above_resolution and np.any(estimate[slopes] > floors[slopes]):
            return replace(self, long_run=long_run, spectrum=spectrum)
        return independent

    def penalty(self, fit: Fit, loo: LeaveOneOut | None, noise: "NoiseModel") -> float:
        """Return -2 log prior odds on 1-D data, where no curl tells noise from signal."""
        on_a_line = self.active and len(fit.obs.U) == 1
        return autocorrelation_penalty(loo, noise) if loo is not None and on_a_line else 0.0

    def proposals(
        self,
        fit: Fit,
        obs: Observations,
        loo: LeaveOneOut | None,
        noise: "NoiseModel",
        solve: Solve,
    ) -> Iterator[Proposal]:
        """Yield fits with autocorrelated noise, where the updates cannot tell it from signal.

        That is on 1-D data, and for noise that is shared only within the periodogram's bins.
        """
        if loo is None or self.active:
            return
        if not self.estimated:
            yield from autocorrelated_proposals(loo, noise, solve)
            return
        shared = self._with_spectrum(spectrum_in_bins(fit.periodogram, obs.count - fit.edf), loo)
        if shared.active:
            start = replace(noise, autocorrelation=shared)
            yield Proposal(
                "noise shared by close points",
                start,
                lambda: fit.reweighted(start.weighted(obs)),
                iterates=False,
                least_lead=_LEAD_IN_BINS,
                most_lead=_LEAD_IN_BINS,
            )

    def findings(self, fit: Fit, domain: Domain) -> list[Finding]:
        """Report the correlation lengths, if the noise is probably autocorrelated."""
        lengths = self.lengths(domain)
        return [correlation_finding(lengths)] if lengths.any() else []


def _relative_levels(loo: LeaveOneOut) -> Array:
    """Return the variance of each slope component's standardised residuals, over their mean.

    Without stated errors each component has a noise level of its own, but the spectrum is common to
    all. Their ratios must still follow the residuals, since those on the first nodes may be mostly
    lack of fit. Only the scatter between neighbours counts. Otherwise a component whose signal is
    smoothed away would seem noisier, and would then be smoothed further.
    """
    variances = local_variances(loo, loo.obs.kinds[0])
    return np.where(variances > 0, variances / (variances.mean() + 1e-300), 1.0)


def correlation_finding(lengths: Array) -> Finding:
    """Return the finding that the noise is correlated, over these (D,) lengths."""
    message = (
        "The residuals of neighbouring points are correlated, over distances of about "
        f"{', '.join(f'{x:.2g}' for x in lengths)} (noise_correlation_), so the errors were "
        "widened. If you can, pass replicas or a full sample_cov, which describe the correlation "
        "directly. The wider errors are right if the noise itself is correlated. "
        f"{NOT_A_GRADIENT_ADVICE}"
    )
    return finding("correlated_noise", message, lengths=lengths.tolist())
