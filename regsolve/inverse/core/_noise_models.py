"""The loops around the inner solve: over the gaps in the data, and over what is unknown of the noise."""

from dataclasses import replace

import numpy as np

from regsolve.inverse._problem import Problem, Progress, silent
from regsolve.inverse.core._correlated import correlated_estimate
from regsolve.inverse.core._estimate import Estimate, join
from regsolve.inverse.core._gaussian import NO_FACTORS, KeptFactors
from regsolve.inverse.core._inner import inner_solve
from regsolve.inverse.core._poisson import poisson_estimate
from regsolve.inverse.core._reweighting import reweighted, with_whitening
from regsolve.inverse.core._robust import robust_estimate


def solve_with_noise(
    problem: Problem, *, start: Estimate | None = None, kept: KeptFactors = NO_FACTORS, progress: Progress = silent
) -> Estimate:
    """Solve under the problem's model of the noise. The estimate records the whitening of each right-hand side."""
    if problem.missing is not None:
        return _solve_by_gaps(problem, progress)
    if problem.noise == "white":
        return with_whitening(inner_solve(problem, start=start, kept=kept, progress=progress), problem)
    if problem.sides > 1:
        sides = (problem.select(np.array([side])) for side in range(problem.sides))
        return join([solve_with_noise(side, progress=progress) for side in sides])
    if problem.noise == "poisson":
        return poisson_estimate(problem, start=start, progress=progress)
    if problem.noise == "robust":
        return robust_estimate(problem, progress=progress)
    return correlated_estimate(problem, progress=progress)


def _solve_by_gaps(problem: Problem, progress: Progress) -> Estimate:
    """Give missing rows an infinite variance. Right-hand sides with the same gaps share their factors."""
    assert problem.missing is not None
    observed = np.isfinite(problem.model.whitening.deviations(len(problem.B)))
    patterns, pattern_of = np.unique(problem.missing.T, axis=0, return_inverse=True)
    groups = [np.flatnonzero(pattern_of.ravel() == k) for k in range(len(patterns))]
    parts = []
    for missing, group in zip(patterns, groups, strict=True):
        part = replace(problem.select(group), missing=None)
        if missing.any():
            part = reweighted(part, np.where(missing, np.inf, 1.0), int(np.sum(observed & ~missing)))
        parts.append(solve_with_noise(part, progress=progress))
    return join(parts, groups)
