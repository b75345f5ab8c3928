"""Regularization under bounds and linear constraints.

The prior that GML found without the constraints is written as a penalty, and the penalized least-squares problem is
solved under them. The active constraints then confine x to a face, where the problem is again linear, with fewer
unknowns. The rule chooses lam anew on that face, and so on until lam settles.

With p > 0 the prior variance σ^(2p) vanishes with σ. But constraints are met by just those components that the data do
not see, so the variance is kept from falling below its value at σ = lam/5.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from regsolve import _checks as checks
from regsolve._labels import align
from regsolve._types import Array
from regsolve.inverse import _dense
from regsolve.inverse._estimate import Estimate
from regsolve.inverse._form import SpectralForm
from regsolve.inverse._model import Data, Model
from regsolve.inverse._prior import Prior
from regsolve.inverse.bounded._active_set import Face, Polyhedron, first_face, minimize_residual
from regsolve.linalg._nullspace import solution_set
from regsolve.optimize._constraints import Constraints, listed, parse_bounds
from regsolve.optimize._monitor import RTOL, Monitor
from regsolve.optimize._result import Names
from regsolve.optimize.qp._driver import solve_convex
from regsolve.optimize.qp._problem import QP
from regsolve.spectral._choose import TIKHONOV, Choice, Method

#: The prior variance stops falling at this share of lam, or once the penalty has grown by the second factor.
_LEAST_VARIANCE_AT, _STIFFEST = 0.2, 1e4
#: A penalty this weak beside M barely competes with the data, and one this strong leaves them no say.
_FAINT, _OVERWHELMING = 1e-6, 1e12
#: lam is chosen anew at most so many times, and has settled when it changes by less than this factor.
_MAX_ROUNDS, _SETTLED = 4, 1.1
_UNFINISHED = "the constrained solution is feasible, but rounding kept its optimality from being confirmed"


def parse_region(bounds: Any, constraints: Any, model: Model, method: Method) -> QP | None:
    """The bounds and constraints as a problem without an objective, or None if there are none."""
    if bounds is None and not listed(constraints):
        return None
    if method.filter is not TIKHONOV:
        raise ValueError(
            f"bounds and constraints need a penalty to minimize, which filter={method.filter} does not have"
        )
    n, grid = model.A.shape[1], model.regularizer.shape
    if isinstance(bounds, tuple | list) and len(bounds) == 2:
        sides = (align("bounds", side, model.unknowns, "the columns of A") for side in bounds)
        flat = [np.ravel(side) if len(grid) > 1 and np.shape(side) == grid else side for side in sides]
        bounds = tuple(flat) if isinstance(bounds, tuple) else flat
    box = parse_bounds(bounds, n, pairs_first=False)
    found = Constraints.parse(constraints, np.zeros(n), box, linear_only=True)
    names = Names([f"x[{j}]" for j in range(n)], found.inequality_names, found.equality_names)
    fence = QP.stacked(None, np.zeros(n), *found.linear(), *box, names)
    if (len(fence.d) or np.any(box[0] > box[1])) and (
        check := solve_convex(fence, Monitor(RTOL))
    ).certificate is not None:
        raise ValueError(f"no x satisfies the bounds and constraints: {check.message}")
    return fence


@dataclass(frozen=True)
class Penalized:
    """One side's problem: min ‖Mv − data‖² + lam²‖Rv‖² over `region`, with x = origin + E v (E is None for I).

    M has unit norm. `rest` is what no x can fit, and `fence` is the caller's own problem, for the exact bounds.
    """

    M: Array
    R: Array
    data: Array
    rest: float
    lam: float
    region: Polyhedron
    origin: Array
    E: Array | None
    unit: float
    fence: QP

    def solve(self, data: Array | None = None, pull: Array | None = None) -> Face:
        """`data` and `pull` replace the data and the penalty's centre."""
        stacked = np.vstack([self.M, self.lam * self.R])
        target = np.r_[self.data if data is None else data, np.zeros(len(self.R)) if pull is None else pull]
        if self.E is None:
            target = target + stacked @ (self.origin / self.unit)
        return minimize_residual(stacked, target, self.region, first_face(stacked, target, self.region))

    def shift(self, face: Face) -> Array:
        """v measured from the prior's centre."""
        return face.x if self.E is not None else face.x - self.origin / self.unit

    def x(self, face: Face) -> Array:
        lb, ub = self.fence.lb, self.fence.ub
        if self.E is None:
            x = np.where(face.held, np.where(face.x == self.region.qp.lb, lb, ub), face.x * self.unit)
        else:  # The bounds were the last rows.
            x = self.origin + self.E @ face.x * self.unit
            lower, upper = np.flatnonzero(np.isfinite(lb)), np.flatnonzero(np.isfinite(ub))
            touched = face.tight[len(self.fence.d) :]
            x[np.r_[lower, upper][touched]] = np.r_[lb[lower], ub[upper]][touched]
        return np.clip(x, lb, ub)

    def on(self, face: Face, rows: float) -> SpectralForm:
        """The unconstrained problem in the directions that stay on the face."""
        Z = self.region.directions(face)[1]
        prior = Prior.penalty(self.R @ Z)
        v = self.shift(face)
        anchor = v - Z @ (prior.S @ ((self.R @ Z @ prior.S).T @ (self.R @ v)))  # The face's point of least penalty.
        form = _dense.factor(self.M @ Z, prior, rows, exact=True).form((self.data - self.M @ anchor)[:, None])
        return replace(form, rest=form.rest + self.rest)

    def resample(self, noise: float, spread: float, rng: np.random.Generator, count: int) -> Array:
        """Solutions for data and a prior centre that are perturbed as the model says (randomized MAP).

        Without a penalty, the directions that M does not see are faintly pulled towards draws of the size `spread`.
        """
        problem, pull = self, noise
        if self.lam == 0:
            unseen = solution_set(self.M, 0 * self.data, "svd").basis.T
            problem, pull = replace(self, R=unseen, lam=_FAINT), _FAINT * spread
        draws = [
            problem.solve(
                self.data + noise * rng.standard_normal(len(self.M)), pull * rng.standard_normal(len(problem.R))
            )
            for _ in range(count)
        ]
        return np.array([self.x(face) for face in draws])


def constrained(model: Model, data: Data, estimate: Estimate, fence: QP) -> Estimate:
    """Replace the estimate on each side that violates a constraint."""
    form, X = estimate.form, estimate.x(model, data)
    if X.dtype.kind == "c":
        raise TypeError("bounds and constraints need real A, b and center")
    choice = Choice(estimate.choice.lam.copy(), estimate.choice.p, dict(estimate.choice.doubts))
    choice.doubts[_UNFINISHED] = np.zeros(len(data.size), bool)
    residual2, noise2, dof = estimate.residual2.copy(), estimate.noise2.copy(), estimate.dof.copy()
    rows, whole = form.rows + form.free, Polyhedron.of(fence)
    fits: list[Penalized] = []
    for k, size in enumerate(data.size):
        problem = _penalized(estimate, k, size, model.center, fence)
        if estimate.method.lam == 0 and model.regularizer.is_plain:  # The SVD's rank would depend on the units of x.
            M, along = np.hsplit(
                np.linalg.qr(np.c_[model.noise.whiten(model.dense()) / form.unit, data.B[:, k]], "r"), [-1]
            )
            problem = replace(problem, M=M, data=along[:, 0], rest=0.0)
        elif whole.contains(X[:, k]):
            fits.append(problem)
            continue
        face = problem.solve()
        for _ in range(_MAX_ROUNDS * (estimate.rule == estimate.method.rule and problem.lam > 0)):
            on_face = problem.on(face, rows)
            lam = float(on_face.choose(replace(estimate.method, p=0.0), np.array([size])).lam[0] * on_face.unit)
            if not lam or 1 / _SETTLED < lam / problem.lam < _SETTLED:
                break
            problem = replace(problem, lam=lam)
            face = problem.solve()
        on_face = problem.on(face, rows)
        dof[k] = on_face.free + TIKHONOV.factors(on_face.s, problem.lam).sum()
        residual2[k] = np.sum((problem.M @ problem.shift(face) - problem.data) ** 2) + problem.rest
        noise2[k] = residual2[k] / (rows - dof[k]) if rows > dof[k] else 0.0
        X[:, k], choice.lam[k], choice.doubts[_UNFINISHED][k] = problem.x(face), problem.lam, not face.optimal
        fits.append(problem)
    factors = TIKHONOV.factors(form.spectrum.s, choice.lam[:, None], choice.p[:, None])
    return replace(
        estimate,
        choice=choice,
        factors=factors,
        residual2=residual2,
        noise2=noise2,
        dof=dof,
        settled=X,
        fits=tuple(fits),
    )


def _penalized(estimate: Estimate, k: int, size: float, center: Array | None, fence: QP) -> Penalized:
    form, basis, lam, p = estimate.form, estimate.form.basis, estimate.choice.lam[k], estimate.choice.p[k]
    assert isinstance(basis, _dense.DenseBasis)
    V, s, n = basis.V, form.spectrum.s, len(fence.q)
    M, R, unit = s[:, None] * V.T, np.eye(len(V)), float(size / form.unit)
    if p and lam:
        floor = max(_LEAST_VARIANCE_AT, _STIFFEST ** (-1 / p))
        least = floor**-p
        R = least * R + (V * (np.maximum(s / lam, floor) ** -p - least)) @ V.T
    origin, data, E = np.zeros(n) if center is None else center[:, 0], form.C[:, k], None
    C, d, lb, ub = checks.densify("the constraints", fence.C), fence.d, fence.lb, fence.ub
    if basis.T is None:
        d, lb, ub = d / unit, lb / unit, ub / unit
    else:  # v = (w, deviation of the unpenalized part from its own fit), and the bounds become rows.
        origin = origin + (0 if form.offset is None else form.offset[:, k] * size)
        E, free = np.c_[basis.T, basis.F * form.unit], form.free
        M = np.block([[M, np.zeros((len(M), free))], [np.zeros((free, len(V))), np.eye(free)]])
        R, data = np.c_[R, np.zeros((len(R), free))], np.r_[data, np.zeros(free)]
        lower, upper = np.flatnonzero(np.isfinite(lb)), np.flatnonzero(np.isfinite(ub))
        C, d = np.vstack([C, -np.eye(n)[lower], np.eye(n)[upper]]), np.r_[d, -lb[lower], ub[upper]]
        C, d, lb, ub = C @ E, (d - C @ origin) / unit, np.full(E.shape[1], -np.inf), np.full(E.shape[1], np.inf)
    p_rows = fence.equalities
    region = QP.stacked(None, np.zeros(len(lb)), C[p_rows:], d[p_rows:], C[:p_rows], d[:p_rows], lb, ub)
    return Penalized(
        M, R, data, float(form.rest[k]), float(min(lam, _OVERWHELMING)), Polyhedron.of(region), origin, E, unit, fence
    )
