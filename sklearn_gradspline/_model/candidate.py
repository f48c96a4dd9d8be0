"""Candidate models, and the one rule by which they are accepted and weighted."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._noise.leave_one_out import LeaveOneOut
from .._noise.model import NoiseModel
from .._solvers.protocol import Fit

# Differences in the criterion count for 1 / this in the weights, since no candidate's model is
# exactly right. It is tuned for the coverage of the error bars on simulated data.
_TEMPERATURE = 2.0
# A candidate whose odds against the best are below this gets no weight.
_NEGLIGIBLE_ODDS = 0.03
#: The same limit in the criterion: a candidate that trails the best by more is ruled out.
WINDOW = -2 * _TEMPERATURE * np.log(_NEGLIGIBLE_ODDS)
# Two runs of the loop that end at the same model differ by about this much in the criterion.
_BETTER = 3.0


@dataclass(frozen=True, eq=False)
class Candidate:
    """A fit, and the noise model by which it was weighted."""

    description: str
    fit: Fit
    noise: NoiseModel
    loo: LeaveOneOut | None  #: None if the noise is taken as stated.
    deviance: float  #: -2 log of the marginal likelihood.
    penalty: float  #: -2 log of the prior odds.
    #: What the bounds of proposals have added to `deviance`. Its descendants inherit that.
    adjustment: float = 0.0

    @property
    def criterion(self) -> float:
        """-2 log of the posterior probability, up to a constant. The smaller is the better."""
        return self.deviance + self.penalty

    @property
    def hypothesis(self) -> list[object]:
        """What the candidate claims of the surface and of the noise."""
        of_noise = [term.hypothesis(self.fit) for term in self.noise.terms.values()]
        return [len(self.fit.kinks), *of_noise]


@dataclass(eq=False)
class Pool:
    """The candidates of one solver that the data allow, and a record of all that were tried."""

    kept: list[Candidate] = field(default_factory=list)  #: The best first.
    rows: list[dict[str, Any]] = field(default_factory=list)  #: One for each that was offered.
    _row_numbers: dict[Candidate, int] = field(default_factory=dict)

    @property
    def best(self) -> Candidate:
        """The candidate with the least criterion."""
        return self.kept[0]

    def note(self, description: str, fit: Fit, criterion: float) -> None:
        """Add a row for `candidates_`, without the weight."""
        numbers = {"criterion": float(criterion), "edf": float(fit.edf)}
        self.rows.append({"description": description, "solver": fit.solver, **numbers})

    def offer(self, new: Candidate) -> None:
        """Apply the rule of acceptance.

        A candidate is kept while its criterion is within `WINDOW` of the best. One that claims the
        same as an earlier candidate has only found its way back to it, and takes its place
        if it is clearly better.
        """
        self._row_numbers[new] = len(self.rows)
        self.note(new.description, new.fit, new.criterion)
        twins = [each for each in self.kept if each.hypothesis == new.hypothesis]
        if all(new.criterion < twin.criterion - _BETTER for twin in twins):
            others = [each for each in self.kept if each not in twins]
            ranked = sorted([*others, new], key=lambda each: each.criterion)
            limit = ranked[0].criterion + WINDOW
            self.kept = [ranked[0], *(each for each in ranked[1:] if each.criterion < limit)]
        self._row_numbers = {each: self._row_numbers[each] for each in self.kept}

    def weighted(self, best_alone: bool = False) -> list[tuple[float, Candidate]]:
        """Return the kept candidates with their tempered posterior probabilities, best first."""
        kept = self.kept[:1] if best_alone else self.kept
        excess = np.array([0.0, *(each.criterion - self.best.criterion for each in kept[1:])])
        # Fading a candidate out, and not cutting it off, keeps the answer continuous in the data.
        odds = np.exp(-excess / (2 * _TEMPERATURE)) - _NEGLIGIBLE_ODDS
        return list(zip((odds / odds.sum()).tolist(), kept, strict=True))

    def table(self, weighted: list[tuple[float, Candidate]]) -> list[dict[str, Any]]:
        """Return a row for each candidate that was tried. Those not `weighted` have weight 0."""
        weights = {
            self._row_numbers[each]: weight for weight, each in weighted if each in self.kept
        }
        return [{**row, "weight": weights.get(number, 0.0)} for number, row in enumerate(self.rows)]
