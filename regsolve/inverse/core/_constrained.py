"""Regularization under bounds and linear constraints.

The problem is first solved without them, which settles the kind of prior, its p and the units of the columns. Where
that solution is not feasible, the prior becomes a penalty, and the rule chooses its weight along the path of
constrained solutions.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from regsolve._types import EPS, Array
from regsolve.inverse._problem import Problem, Progress, Region
from regsolve.inverse.bounded import _rules
from regsolve.inverse.bounded._family import Family
from regsolve.inverse.bounded._operator_system import MAX_STEPS, OperatorSystem
from regsolve.inverse.bounded._path import Path
from regsolve.inverse.core._constrained_least_squares import UNFINISHED, least_squares_estimate
from regsolve.inverse.core._constrained_operators import operator_family, with_matrix
from regsolve.inverse.core._estimate import Doubt, Estimate
from regsolve.inverse.core._gaussian import NO_FACTORS, KeptFactors, gaussian_estimate
from regsolve.inverse.posterior._constrained import ConstrainedPosterior
from regsolve.inverse.routes._dispatch import is_matrix_free
from regsolve.inverse.routes._filtered import Filtered, noise_variance
from regsolve.inverse.routes._form import stated_noise2
from regsolve.spectral._choose import FEW_ROWS, NO_FLOOR, TIKHONOV

#: lam is sought down to its unconstrained value over this factor, and by GML as far below the least singular value.
_REACH = 1e3
#: It is sought between these multiples of the largest singular value. At the first, rounding is all that is left.
_LEAST_LAM, _LARGEST_LAM = 100 * EPS, 1e2
#: A given lam beyond this multiple of the largest singular value leaves the data no say.
_OVERWHELMING = 1e12
#: A row is met if it is exceeded by under this share of its terms.
_ROUNDING = 20 * EPS

_NO_SIGNAL = "lam is at the upper edge of its range: no x within the constraints explains b better than the prior alone"
_NOT_CONVERGED = (
    f"the iteration under the bounds had not converged after {MAX_STEPS} steps; "
    "give a larger lam, or svd='full' if A fits in memory"
)


class _Chosen(NamedTuple):
    weight: float
    doubt: str | None = None


def constrained_estimate(
    problem: Problem, *, start: Estimate | None, kept: KeptFactors, progress: Progress
) -> Estimate:
    """Solve under a Gaussian prior within the problem's region. `start` suggests the active constraints and lam."""
    if start is not None and start.X.shape != (problem.model.A.shape[1], problem.sides):
        start = None
    if is_matrix_free(problem.model) and (replaced := with_matrix(problem)) is not None:
        problem, kept = replaced, NO_FACTORS
    if problem.method.lam == 0 and not is_matrix_free(problem.model):
        return least_squares_estimate(problem, start)

    problem, unconstrained = gaussian_estimate(problem, kept, progress)
    model, fit = problem.model, unconstrained.posterior.filtered(0)[0]
    assert problem.region is not None
    if is_matrix_free(model):
        family = operator_family(problem, unconstrained, fit)
    else:
        family = Family.of_dense(fit, problem.region, model.center)

    X, weights = unconstrained.X.copy(), np.minimum(fit.lam, _OVERWHELMING)
    weights[weights < family.system.negligible_lam] = 0
    residual2, dof, is_bound = fit.residual2.copy(), fit.dof.copy(), ~_contains(problem.region, X)
    is_chosen_again = is_bound & (unconstrained.rule == fit.method.rule) & ((family.p == 0) | (family.anchors is None))
    doubts = _lasting_doubts(unconstrained, fit, is_bound, is_chosen_again)
    unfinished = _NOT_CONVERGED if isinstance(family.system, OperatorSystem) else UNFINISHED
    for side in np.flatnonzero(is_bound).tolist():
        path = family.path(side, (start or unconstrained).X[:, side])
        chosen = _Chosen(float(weights[side]))
        if is_chosen_again[side]:
            chosen = _choose(path, fit, side, 0.0 if start is None else start.lam[side] / family.unit)
        found = path.at(chosen.weight)
        X[:, side], weights[side], residual2[side] = family.outward(found.point.x, side), found.lam, found.residual2
        dof[side] = path.system.dof(found.lam, path.hard(found))
        for doubt in filter(None, [chosen.doubt, None if found.point.is_optimal else unfinished]):
            doubts.setdefault(doubt, np.zeros(problem.sides, bool))[side] = True
        progress(f"within the constraints  lam {found.lam * family.unit:.3e}  dof {dof[side]:.1f}")

    # A weight w on the prior that was shaped at lam₀ is the filter with lam^(p+1) = w·lam₀^p.
    lam = np.where(
        ~is_chosen_again | (weights == fit.lam),
        fit.lam,
        weights ** (1 / (family.p + 1)) * fit.lam ** (1 - 1 / (family.p + 1)),
    )
    noise2 = noise_variance(residual2, family.rows - dof, fit.size, is_stated=model.whitening.is_stated)
    noise2 = np.where(is_bound, noise2, fit.noise2)
    factors = TIKHONOV.factors(fit.form.spectrum.s, lam[:, None], fit.p[:, None])
    shown = replace(fit, lam=lam, factors=factors, residual2=residual2, noise2=noise2)
    return replace(
        unconstrained,
        X=X,
        lam=lam * family.unit if fit.method.lam is None else unconstrained.lam,
        residual_norm=np.sqrt(residual2) * fit.size,
        noise_std=np.sqrt(noise2) * fit.size,
        dof=dof,
        posterior=ConstrainedPosterior(X=X, family=family, weights=weights, noise2=noise2, fit=shown),
        doubts=doubts,
    )


def _contains(region: Region, X: Array) -> Array:
    """Tell for each column of X whether it lies in the region."""
    inside = np.all((region.lb[:, None] <= X) & (region.ub[:, None] >= X), axis=0)
    excess = region.C @ X - region.d[:, None]
    excess[: region.equalities] = abs(excess[: region.equalities])
    return inside & np.all(excess <= _ROUNDING * (abs(region.C) @ abs(X)), axis=0)


def _lasting_doubts(
    unconstrained: Estimate, fit: Filtered, is_bound: Array, is_chosen_again: Array
) -> dict[Doubt, Array]:
    """Drop the doubts about a lam that is chosen again, and about the convergence of an x that is replaced."""

    def lapses(doubt: Doubt) -> Array:
        if doubt in fit.form.doubts:
            return is_bound
        is_about_lam = isinstance(doubt, str) and (doubt == NO_FLOOR or doubt.startswith(("lam is", "GCV chose")))
        return is_chosen_again & is_about_lam

    return {doubt: sides & ~lapses(doubt) for doubt, sides in unconstrained.doubts.items()}


def _choose(path: Path, fit: Filtered, side: int, previous: float) -> _Chosen:
    """Return the weight of the penalty by the caller's rule. `previous` is the lam of a nearby problem, or 0."""
    own, p, spectrum = float(fit.lam[side]), float(fit.p[side]), fit.form.spectrum
    if not spectrum.s.size:
        return _Chosen(own)
    first = float(np.clip(own or spectrum.s.min(), _LEAST_LAM, _LARGEST_LAM))
    if fit.method.rule != "gml":
        return _by_other_rule(path, fit, side, first)
    limits = max(min(first, spectrum.s.min()) / _REACH, _LEAST_LAM), _LARGEST_LAM
    if previous and own:
        shift = np.clip((p + 1) * np.log(previous / own), -np.log(_REACH), np.log(_REACH))
        first = float(np.clip(own * np.exp(shift), *limits))
    weight, at_edge = _rules.by_gml(path, first, limits, float(fit.noise2[side]))
    if at_edge and weight < 1:
        return _Chosen(0.0, None if spectrum.spare_rows else NO_FLOOR)
    few = f"{spectrum.rows:g} rows are too few to estimate the regularization reliably; give lam if you know it"
    return _Chosen(weight, _NO_SIGNAL if at_edge else few if spectrum.rows < FEW_ROWS else None)


def _by_other_rule(path: Path, fit: Filtered, side: int, first: float) -> _Chosen:
    """The constraints alone can halt the path as lam → 0, and a rule then has no solution or a false one there."""
    rule, noise2 = fit.method.rule, float(stated_noise2(fit.size)[side])
    limits = max(first / _REACH, _LEAST_LAM), _LARGEST_LAM
    if rule == "discrepancy":
        target = max(float(fit.residual2[side]), fit.form.rows * noise2)
        weight, at_edge = _rules.by_discrepancy(path, first, limits, target)
    else:
        weight, at_edge = _rules.by_minimum(path, first, limits, rule, noise2)
    if at_edge:
        return _Chosen(first, f"the {rule} rule has no solution under the constraints, so lam is the one without them")
    return _Chosen(weight)
