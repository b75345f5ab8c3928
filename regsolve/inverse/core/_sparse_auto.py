"""The sparse priors as candidates of ``smoothing="auto"``.

Most problems are smooth, and must not pay for sampling. So each candidate passes three stages, each dearer than the one
before: forward selection, one search by a Gibbs chain, and for the best one alone the full sample. If that beats the
Gaussian priors, it must still beat a few smooth peaks, which may otherwise win in its place.
"""

from dataclasses import dataclass, replace

import numpy as np

from regsolve._types import Array
from regsolve.inverse._problem import Problem, Progress
from regsolve.inverse.core._estimate import Estimate, join
from regsolve.inverse.core._sparse import earlier_mixture, sampled_estimate, scaled_sides
from regsolve.inverse.core._sparse_routes import fits_as_matrix, is_complex
from regsolve.inverse.posterior._sparse import ScaledSide
from regsolve.inverse.posterior._widened import widened
from regsolve.inverse.priors._prior import SPARSE_KINDS
from regsolve.inverse.priors.sparse._evidence import Support
from regsolve.inverse.priors.sparse._features import Features, line_of
from regsolve.inverse.priors.sparse._greedy import forward_selection
from regsolve.inverse.priors.sparse._peaks import Peaks
from regsolve.inverse.priors.sparse._sampler import compressed, search
from regsolve.inverse.routes._dispatch import is_matrix_free
from regsolve.spectral._choose import FEW_ROWS

#: A sparse prior must lead by this score on each right-hand side. A few spikes can mimic a smooth peak that the data
#: barely resolve, and are then far more wrong than a smooth answer is for true spikes.
_MARGIN = 6.0
#: It must lead the smooth peaks by the first number. They replace the Gaussian winner only if they lead it by the
#: second: up to there they were no more accurate.
_MARGIN_OVER_PEAKS, _MARGIN_OF_PEAKS = 2.0, 40.0
#: Forward selection ends once its score is this far behind its best.
_PATIENCE = 20.0
#: A search may save this share of the price of a greedy support, by putting fewer features in better places.
_GREEDY_WASTE = 0.5
#: Summing over all supports may lower the score of the best one by this much for each of its features.
_SPREAD = 4.0
#: So many right-hand sides are screened, spread evenly over all.
_SCREENED_SIDES = 8


@dataclass(frozen=True, kw_only=True)
class _Candidate:
    """A sparse prior with its `sides`, the best support so far of those screened, and its `lead` for each side.

    The lead is the mean score by which it beats the Gaussian winner. `estimate` is there once it has been sampled.
    """

    sides: list[ScaledSide]
    supports: dict[int, Support]
    lead: float
    estimate: Estimate | None = None

    @property
    def name(self) -> str:
        return self.sides[0].problem.design.features.name


@dataclass(frozen=True, kw_only=True)
class _Contest:
    """The `scores` of the Gaussian winner on the `live` right-hand sides, which are those that are not 0."""

    problem: Problem
    scores: Array
    live: Array
    start: Estimate | None
    progress: Progress

    def greedy(self, features: Features) -> _Candidate | None:
        """Return the candidate after forward selection, or None if it would leave a part of x undetermined."""
        sides = scaled_sides(self.problem, features)
        if not features.count or not sides[0].problem.design.is_determined:
            return None
        screened = self.live[:: -(-len(self.live) // _SCREENED_SIDES)]
        return self._scored(sides, {k: self._selected(sides[k], self.scores[k]) for k in screened})

    def _selected(self, side: ScaledSide, gaussian_score: float) -> Support:
        regression = side.problem.regression
        empty = regression.weigh(np.zeros(0, int))
        return forward_selection(regression, _PATIENCE, goal=empty.score + gaussian_score - side.support_score(empty))

    def searched(self, candidate: _Candidate, goal: float) -> _Candidate:
        """Improve the supports by a chain, unless no chain could bring the lead up to `goal`."""
        if candidate.lead + _GREEDY_WASTE * np.mean([support.price for support in candidate.supports.values()]) < goal:
            return candidate
        supports = {}
        for k, first in candidate.supports.items():
            regression = candidate.sides[k].problem.regression
            found = search(compressed(regression, first.ridge), first, np.random.default_rng(0))
            supports[k] = regression.weigh(found.indices)
        return self._scored(candidate.sides, supports)

    def sampled(self, candidate: _Candidate, goal: float) -> _Candidate:
        """Sample all sides, unless the sum over the supports could not bring the lead up to `goal`."""
        if candidate.lead + _SPREAD * np.mean([len(support.indices) for support in candidate.supports.values()]) < goal:
            return candidate
        parts = [
            sampled_estimate(
                self.problem, side, earlier_mixture(self.start, k), self.progress, candidate.supports.get(k)
            )
            for k, side in enumerate(candidate.sides)
        ]
        estimate = join(parts)
        lead = float(np.mean((self.scores - estimate.posterior.score())[self.live]))
        return replace(candidate, lead=lead, estimate=estimate)

    def _scored(self, sides: list[ScaledSide], supports: dict[int, Support]) -> _Candidate:
        leads = [self.scores[k] - sides[k].support_score(support) for k, support in supports.items()]
        return _Candidate(sides=sides, supports=supports, lead=float(np.mean(leads)))


def with_sparse_priors_weighed(
    problem: Problem, found: Estimate, start: Estimate | None, progress: Progress
) -> Estimate:
    """Return the Gaussian estimate `found`, or a sparse one that the score prefers decisively."""
    model, selection, live = problem.model, found.selection, np.flatnonzero(problem.data.B.any(axis=0))
    if is_matrix_free(model) or not fits_as_matrix(model) or is_complex(problem) or not live.size or selection is None:
        return found
    scores = _gaussian_scores(problem, found)
    contest = _Contest(problem=problem, scores=scores, live=live, start=start, progress=progress)
    kinds = [Features.of(model.prior, order) for order in range(len(SPARSE_KINDS)) if _can_compete(problem, order)]
    candidates: list[_Candidate] = []
    for candidate in sorted(filter(None, map(contest.greedy, kinds)), key=lambda candidate: -candidate.lead):
        candidates.append(contest.searched(candidate, max([_MARGIN, *(other.lead for other in candidates)])))
    candidates.sort(key=lambda candidate: -candidate.lead)
    if not candidates:
        return found
    best = candidates[0] = contest.sampled(candidates[0], _MARGIN)

    # Each lead is counted from what it must exceed, so that the largest positive one wins.
    hurdle, entries = _MARGIN, []
    has_features = any(support.indices.size for support in best.supports.values())
    if best.lead > hurdle and has_features and (peaks := contest.greedy(Peaks.on(model.prior))):
        goal = best.lead - _MARGIN_OVER_PEAKS
        peaks = contest.sampled(contest.searched(peaks, goal), goal)
        entries.append(replace(peaks, lead=peaks.lead - _MARGIN_OF_PEAKS))
        if peaks.lead > goal:
            hurdle = peaks.lead + _MARGIN_OVER_PEAKS
    entries += [replace(candidate, lead=min(candidate.lead, best.lead) - hurdle) for candidate in candidates]
    winner = max(entries, key=lambda entry: entry.lead)
    chosen = winner.estimate if winner.lead > 0 and winner.estimate is not None else found
    for entry in sorted(entries, key=lambda entry: entry.estimate is chosen):
        selection = selection.with_candidate(entry.name, entry.lead * len(live), wins=entry.estimate is chosen)
    if chosen is not found:
        chosen = _hedged(problem, chosen, found, is_exact_kind=winner.name in SPARSE_KINDS)
    return replace(chosen, selection=selection)


def _hedged(problem: Problem, sparse: Estimate, gaussian: Estimate, *, is_exact_kind: bool) -> Estimate:
    """Widen the error bars towards the Gaussian answer, since the caller has not vouched for the kind of x.

    A staircase can outscore a smooth curve that it only approximates. It then needs many features, and each costs two
    numbers, a place and a size. If those are as many as the Gaussian fit spends, the gap between the two fits counts
    as one more standard deviation. Smooth peaks always only approximate.
    """
    doubt = np.minimum((2 * sparse.dof / np.maximum(gaussian.dof, 1)) ** 2, 1) if is_exact_kind else 1.0
    return replace(sparse, posterior=widened(sparse.posterior, problem.region, bias=doubt * (gaussian.X - sparse.X)))


def _gaussian_scores(problem: Problem, found: Estimate) -> Array:
    """Return the winner's score. Constraints that move its lam are not held against it."""
    scores = found.posterior.score()
    if problem.region is None:
        return scores
    best: dict[int, Array] = {}
    free = []
    for fit, k in map(found.posterior.filtered, range(problem.sides)):
        if id(fit) not in best:  # Right-hand sides may share a fit.
            best[id(fit)] = fit.form.best_score(fit.method.p) + 2 * fit.form.rows * np.log(fit.size)
        free.append(best[id(fit)][k])
    return np.minimum(scores, free)


def _can_compete(problem: Problem, order: int) -> bool:
    model, prior = problem.model, problem.model.prior
    if model.observations - order - len(prior.unpenalized) < FEW_ROWS or prior.grid.size <= order:
        return False
    t = line_of(prior.grid)
    return order == 0 or (t is not None and len(np.unique(t)) == len(t))
