"""Step 5: search among models, by converging from each proposal.

A *candidate* is a fitted spline together with a noise model. Its *criterion* is its *deviance*, -2
log of the marginal likelihood, plus its *penalty*, -2 log of the prior odds. One candidate *leads*
another by the amount by which its criterion is lower.

A *proposal* is a new starting point that is derived from a candidate, its *parent*: for example one
more kink, or another set of outliers. The solver makes proposals, and then each term of the noise
model does. The search is greedy, and a `Pool` keeps the candidates that are close to the best. If
the best fit does not suffice, the next solver is searched in the same way.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from .._noise.model import NoiseModel
from .._noise.term import Proposal, Solve
from .._observations.observations import Observations
from .._settings.settings import Setup
from .._solvers.plan import Plan
from .._solvers.protocol import Fit
from .._solvers.table import Solver
from .candidate import Candidate, Pool
from .converge import converge

# The noise terms make their proposals in this order, after the solver. So structure that a finer
# spline can follow is never ascribed to noise, and the size of the stated errors is judged after
# the other terms for independent noise.
_ORDER_OF_TERMS = ("variance_function", "outliers", "dispersion", "autocorrelation")
# The solver or a noise term is asked for proposals again whenever the best candidate changes, at
# most this many times in all. It bounds the cost.
_MOST_RESTARTS = 6
# A proposal for a feature that the data show directly leads its parent by at least this much. The
# marginal likelihood can be far against it, merely because the prior on the coefficients that it
# adds is wide. The value is a heuristic.
_LEAD_IF_PROVEN = 2.0
# When two priors are compared, residuals that one leaves as noise and the other explains are
# signal. They harm the heights more than the likelihood of the slopes shows, since they do not
# average out. So the criterion of the first is raised by this much for each observation, times the
# log of the ratio of the two noise variances. It is tuned on sums of Gaussian wells and on the test
# functions of surrogate modelling.
_UNEXPLAINED_PENALTY = 0.2
# That log ratio is limited to this size, which is a ratio of 100. It is tuned on the same problems.
_MOST_LOG_RATIO = 4.6

# A function that yields the proposals from a parent.
_Propose = Callable[[Candidate], Iterator[Proposal]]


@dataclass(frozen=True, eq=False)
class Candidates:
    """The outcome of the search."""

    #: The candidates to average, each after its posterior probability. The best comes first.
    weighted: list[tuple[float, Candidate]]
    rows: list[dict[str, Any]]  #: The rows of `candidates_`, for all that were tried.


def search(obs: Observations, solvers: Sequence[Solver], setup: Setup) -> Candidates:
    """Search with each solver in turn, until one's fit suffices."""
    winner, *others = solvers
    pools = [_search_with(winner, obs, setup)]
    leading = pools[0]
    for solver in others:
        has_outliers = bool(leading.best.noise.outliers.likely_rows())
        if winner.suffices(leading.best.fit, has_outliers):
            break
        pools.append(_search_with(solver, obs, setup))
        if _is_beaten(winner, leading.best, pools[-1].best):
            winner, leading = solver, pools[-1]
    # Fits of different solvers share no basis, so only those of the winner are averaged. A sweep
    # does its own averaging, of plain fits.
    weighted = leading.weighted(best_alone=setup.plan.swept and not setup.tests_noise)
    return Candidates(weighted, [row for pool in pools for row in pool.table(weighted)])


def _is_beaten(solver: Solver, own: Candidate, other: Candidate) -> bool:
    """Return whether `other`, from a later solver, is better than this solver's best, `own`."""
    if solver.is_replaced_by is not None:
        return solver.is_replaced_by(own.fit, other.fit)
    return other.criterion < own.criterion


def _search_with(solver: Solver, obs: Observations, setup: Setup) -> Pool:
    """Converge from a solver's first fit and then from every proposal, and return the pool."""
    tunes_smoothing = bool(np.isnan(setup.plan.smoothing).any())
    noise = NoiseModel.initial(obs, setup.tests_noise, tunes_smoothing, solver.least_weight)
    pool = Pool()
    solver, first_fit = _first_fit(solver, noise.weighted(obs), setup.plan, pool)

    def solve(weighted: Observations) -> Fit:
        if weighted.weighs_like(first_fit.obs):
            return first_fit
        best = pool.best.fit
        return best.retuned(weighted) if best.costly else solver.fit(weighted, setup.plan)

    start = Proposal(solver.description, noise, lambda: first_fit)
    pool.offer(converge(start, obs, setup.tests_noise))
    without_proposals = pool.best
    _search_greedily(pool, partial(_solver_proposals, obs=obs), obs, setup)
    for name in _ORDER_OF_TERMS:
        propose = partial(_term_proposals, name=name, obs=obs, solve=solve)
        if noise.terms[name].proposes_for_all:
            _try_all(pool.kept, pool, propose, obs, setup)
        elif name == "outliers":
            _search_outliers(without_proposals, pool, propose, obs, setup)
        else:
            _search_greedily(pool, propose, obs, setup)
    return pool


def _search_outliers(
    first: Candidate, pool: Pool, propose: _Propose, obs: Observations, setup: Setup
) -> None:
    """Search among sets of outliers, and then again among splines if that changed the best.

    A kink and an outlier are rival explanations of a point that breaks the trend. So if kinks have
    been added since the `first` candidate, outliers are also sought without them.
    """
    before = pool.best
    _search_greedily(pool, propose, obs, setup)
    if len(before.fit.kinks) > len(first.fit.kinks):
        _try_all([first], pool, propose, obs, setup)
    if pool.best is not before:
        _search_greedily(pool, partial(_solver_proposals, obs=obs), obs, setup)


def _first_fit(solver: Solver, obs: Observations, plan: Plan, pool: Pool) -> tuple[Solver, Fit]:
    """Return the solver to search with, and its first fit.

    A solver may have a `second_prior`, which is the same solver with another prior. If both are
    fitted, the better one is returned, and the other is recorded in the pool.
    """
    own, second_prior = solver.fit(obs, plan), solver.second_prior
    if (
        second_prior is None
        or not solver.needs_second_prior(own)
        or second_prior.refusal(obs, plan)
    ):
        return solver, own
    other = second_prior.fit(obs, plan)
    log_ratios = np.clip(np.log(other.scales / own.scales), -_MOST_LOG_RATIO, _MOST_LOG_RATIO)
    unexplained_penalty = _UNEXPLAINED_PENALTY * float(
        log_ratios @ [group.count for group in obs.groups]
    )
    if own.criterion + unexplained_penalty <= other.criterion:
        pool.note(second_prior.description, other, other.criterion - unexplained_penalty)
        return solver, own
    pool.note(solver.description, own, own.criterion + unexplained_penalty)
    return second_prior, other


def _try_all(
    parents: list[Candidate], pool: Pool, propose: _Propose, obs: Observations, setup: Setup
) -> None:
    """Try every proposal from each of the parents."""
    for parent in parents:
        for proposal in propose(parent):
            _try_proposal(proposal, parent, pool, obs, setup)


def _search_greedily(pool: Pool, propose: _Propose, obs: Observations, setup: Setup) -> None:
    """Try the proposals from the best candidate, and start again whenever the best one changes."""
    for _ in range(_MOST_RESTARTS):
        parent = pool.best
        for proposal in propose(parent):
            _try_proposal(proposal, parent, pool, obs, setup)
            if pool.best is not parent:
                break
        else:
            return


def _try_proposal(
    proposal: Proposal, parent: Candidate, pool: Pool, obs: Observations, setup: Setup
) -> None:
    """Converge from a proposal, apply its bounds to the deviance, and offer it to the pool."""
    least, most = np.add(parent.deviance, proposal.deviance_range)
    # A bound may keep the result however poor its likelihood is, so it must not be stopped early.
    bounded = np.isfinite(most) or np.isfinite(proposal.least_lead)
    to_beat = np.inf if bounded else pool.best.criterion - parent.adjustment
    found = converge(proposal, obs, setup.tests_noise, to_beat)
    deviance = float(np.clip(found.deviance + parent.adjustment, least, most))
    if np.isfinite(found.penalty):
        tie = parent.criterion - found.penalty  # This deviance would give the parent's criterion.
        deviance = float(np.clip(deviance, tie - proposal.most_lead, tie - proposal.least_lead))
    description = f"{parent.description} + {proposal.description}"
    adjustment = deviance - found.deviance
    pool.offer(replace(found, description=description, deviance=deviance, adjustment=adjustment))


def _solver_proposals(parent: Candidate, obs: Observations) -> Iterator[Proposal]:
    """Yield the solver's proposals of another spline, such as one with a kink or finer nodes."""
    unscreened = parent.fit.obs
    if len(parent.noise.outliers.rows):
        unscreened = parent.noise.without_outliers().weighted(obs)
    for alternative in parent.fit.alternatives(unscreened):
        noise, weighted, proven = parent.noise, parent.fit.obs, alternative.proven
        if alternative.finer:
            # No spline can follow a curl. So if a finer one leaves white residuals, what passed for
            # autocorrelated noise was signal.
            proven = noise.autocorrelation.active
            noise = noise.for_finer_fit(parent.loo)
            weighted = noise.weighted(obs)
        lead = _LEAD_IF_PROVEN if proven else -np.inf
        first_fit = partial(alternative.fit, weighted)
        yield Proposal(alternative.description, noise, first_fit, least_lead=lead)


def _term_proposals(
    parent: Candidate, name: str, obs: Observations, solve: Solve
) -> Iterator[Proposal]:
    """Return the proposals of the parent's noise term with this name."""
    return parent.noise.terms[name].proposals(parent.fit, obs, parent.loo, parent.noise, solve)
