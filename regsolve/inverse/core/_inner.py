"""The inner solve: from a clean problem to its estimate, without labels, warnings or output of its own."""

from regsolve.inverse._problem import Problem, Progress, silent
from regsolve.inverse.core._constrained import constrained_estimate
from regsolve.inverse.core._estimate import Estimate
from regsolve.inverse.core._gaussian import NO_FACTORS, KeptFactors, gaussian_estimate
from regsolve.inverse.core._sparse_auto import with_sparse_priors_weighed
from regsolve.inverse.core._sparse_routes import sparse_estimate
from regsolve.inverse.routes._dispatch import reduced


def inner_solve(
    problem: Problem, *, start: Estimate | None = None, kept: KeptFactors = NO_FACTORS, progress: Progress = silent
) -> Estimate:
    """Solve under the problem's prior and constraints, for noise that its whitening makes white.

    `start` is the estimate of a nearby problem, from which searches may set out. `kept` holds factors of this model.
    """
    problem, prior = problem if kept.own is not None else reduced(problem), problem.model.prior
    if prior.sparse_order is None:
        found = gaussian_solve(problem, start=start, kept=kept, progress=progress)
        return with_sparse_priors_weighed(problem, found, start, progress) if prior.auto else found
    if problem.method.lam == 0:  # Without a penalty its kind does not matter.
        return gaussian_solve(problem.with_model(prior=prior.white()), progress=progress)
    return sparse_estimate(problem, start, progress)


def gaussian_solve(
    problem: Problem, *, start: Estimate | None = None, kept: KeptFactors = NO_FACTORS, progress: Progress = silent
) -> Estimate:
    """Solve under a Gaussian prior. If the score is to choose the prior, it weighs only those."""
    if problem.region is not None:
        return constrained_estimate(problem, start=start, kept=kept, progress=progress)
    return gaussian_estimate(problem, kept, progress)[1]
