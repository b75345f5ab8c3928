"""The inner solve: from a clean problem to its estimate, without labels, warnings or output of its own."""

from regsolve.inverse._problem import Problem, Progress, silent
from regsolve.inverse.core._constrained import constrained_estimate
from regsolve.inverse.core._estimate import Estimate
from regsolve.inverse.core._gaussian import NO_FACTORS, KeptFactors, gaussian_estimate
from regsolve.inverse.routes._dispatch import reduced


def inner_solve(
    problem: Problem, *, start: Estimate | None = None, kept: KeptFactors = NO_FACTORS, progress: Progress = silent
) -> Estimate:
    """Solve under the problem's prior and constraints, for noise that its whitening makes white.

    `start` is the estimate of a nearby problem, from which searches may set out. `kept` holds factors of this model.
    """
    return gaussian_solve(
        problem if kept.own is not None else reduced(problem), start=start, kept=kept, progress=progress
    )


def gaussian_solve(
    problem: Problem, *, start: Estimate | None = None, kept: KeptFactors = NO_FACTORS, progress: Progress = silent
) -> Estimate:
    """Solve under a Gaussian prior. If the score is to choose the prior, it weighs only those."""
    if problem.region is not None:
        return constrained_estimate(problem, start=start, kept=kept, progress=progress)
    return gaussian_estimate(problem, kept, progress)[1]
