"""What the loops over the weights of the rows share."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Protocol

import numpy as np

from regsolve._types import Array
from regsolve.inverse._problem import Problem
from regsolve.inverse.core._estimate import Estimate
from regsolve.inverse.core._inner import gaussian_solve, inner_solve
from regsolve.inverse.routes._dispatch import is_matrix_free, reduced
from regsolve.spectral._choose import Method

# A round's change is measured by the move of the fit, squared and in units of the noise, for each degree of freedom.
#: A change under this is 0.1% of an error bar, and ends a loop in which lam is chosen.
_NEGLIGIBLE = 1e-6
#: If lam is given, x has an exact value that a caller may compare with.
_EXACT = 1e-13
#: A change under this is a fifth of an error bar. It is accepted from a loop that gains no more, or gains slowly.
HARMLESS = 0.04
#: Rounds allowed when lam is chosen, and when it is given.
_MAX_ROUNDS, _MAX_EXACT_ROUNDS = 40, 400
#: A loop gains no more if so many rounds have not halved its least change; the second number is for a given lam.
_PATIENCE, _EXACT_PATIENCE = 3, 25


class Solver(Protocol):
    def __call__(self, problem: Problem, *, start: Estimate | None = None) -> Estimate: ...


def solvers(problem: Problem) -> Iterator[Solver]:
    """Yield the solver for each pass of a loop. Under "auto" the weights settle on the cheap Gaussian priors first."""
    if problem.model.prior.auto:
        yield quick_solve
    yield inner_solve


def quick_solve(problem: Problem, *, start: Estimate | None = None) -> Estimate:
    """Solve as `inner_solve` does, but without weighing the sparse priors under "auto"."""
    solver: Solver = gaussian_solve if problem.model.prior.auto else inner_solve
    return solver(reduced(problem), start=start)


def with_gaussian_prior(problem: Problem) -> Problem:
    """Replace a sparse prior by the Gaussian one on the same differences, with lam left to the data."""
    prior = problem.model.prior
    if prior.sparse_order is None:
        return problem
    return replace(
        problem.with_model(prior=replace(prior, order=prior.sparse_order, sparse_order=None)), method=Method()
    )


def reweighted(problem: Problem, variances: Array, observations: float) -> Problem:
    """Return the problem with the variance of each row multiplied by its entry of `variances`."""
    return problem.with_model(whitening=problem.model.whitening.inflated(variances), observations=observations)


def with_whitening(found: Estimate, problem: Problem) -> Estimate:
    """Record the whitening under which the estimate was made."""
    return replace(found, whitenings=(problem.model.whitening,) * problem.sides)


class Convergence:
    """The changes of one loop, and when to end it."""

    def __init__(self, problem: Problem, *, exact: bool) -> None:
        self._goal = _EXACT if exact else HARMLESS if is_matrix_free(problem.model) else _NEGLIGIBLE
        self._patience = _EXACT_PATIENCE if exact else _PATIENCE
        self._max_rounds = _MAX_EXACT_ROUNDS if exact else _MAX_ROUNDS
        self.changes: list[float] = []

    def ends_with(self, change: float) -> bool:
        self.changes.append(change)
        recent, earlier = self.changes[-self._patience :], self.changes[: -self._patience]
        stalled = change <= HARMLESS and 2 * min(recent) > min(earlier, default=np.inf)
        return change <= self._goal or stalled or len(self.changes) >= self._max_rounds

    def judged(self, found: Estimate, noise: str) -> Estimate:
        """Return the estimate, with a doubt if the loop did not settle."""
        return found.doubting(
            f"the weights of noise={noise!r} had not settled after {len(self.changes)} rounds: the fit still moved by "
            f"{np.sqrt(self.changes[-1]):.2g} of its error bars; check that A can describe b, or fix lam or the prior",
            self.changes[-1] > HARMLESS,
        )
