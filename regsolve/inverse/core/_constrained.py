"""Regularization under bounds and linear constraints.

The prior that GML found without the constraints is written as a penalty, and the penalized least-squares problem is
solved under them. The active constraints then confine x to a face, where the problem is again linear, with fewer
unknowns. The rule chooses lam anew on that face, and so on until lam settles.

With p > 0 the prior variance σ^(2p) vanishes with σ. But constraints are met by just those components that the data do
not see, so the variance is kept from falling below its value at σ = lam/5.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from regsolve import _checks as checks
from regsolve._types import Array
from regsolve.inverse._problem import Problem, Progress
from regsolve.inverse.bounded._active_set import Face, Polyhedron, first_face, minimize_residual
from regsolve.inverse.core._estimate import Estimate
from regsolve.inverse.core._gaussian import KeptFactors, gaussian_estimate
from regsolve.inverse.posterior._gaussian import GaussianPosterior
from regsolve.inverse.posterior._protocol import Posterior
from regsolve.inverse.priors._standard_form import Smoothing
from regsolve.inverse.routes import _dense
from regsolve.inverse.routes._dispatch import is_matrix_free
from regsolve.inverse.routes._filtered import Filtered, noise_variance
from regsolve.inverse.routes._form import SpectralForm
from regsolve.linalg._nullspace import solution_set
from regsolve.optimize.qp._problem import QP
from regsolve.spectral._choose import TIKHONOV

#: The prior variance stops falling at this share of lam, or once the penalty has grown by the second factor.
_LEAST_VARIANCE_AT, _STIFFEST = 0.2, 1e4
#: A penalty this weak beside M barely competes with the data, and one this strong leaves them no say.
_FAINT, _OVERWHELMING = 1e-6, 1e12
#: lam is chosen anew at most so many times, and has settled when it changes by less than this factor.
_MAX_ROUNDS, _SETTLED = 4, 1.1
_UNFINISHED = "the constrained solution is feasible, but rounding kept its optimality from being confirmed"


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
        prior = Smoothing.of_penalty(self.R @ Z)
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


@dataclass(frozen=True, kw_only=True)
class ResampledPosterior(Posterior):
    X: Array
    fit: Filtered
    problems: tuple[Penalized, ...]

    @cached_property
    def _draws(self) -> Array:
        return np.stack([self.sample(side, 100, np.random.default_rng(0)) for side in range(len(self.problems))], -1)

    def std(self) -> Array:
        scale = self.fit.size / self.fit.form.unit
        return (self._draws / scale).std(axis=0, ddof=1) * scale

    def interval(self, level: float) -> tuple[Array, Array]:
        low, high = np.quantile(self._draws, [(1 - level) / 2, (1 + level) / 2], axis=0)
        return np.minimum(low, self.X), np.maximum(high, self.X)

    def covariance(self, side: int) -> Array:
        return np.atleast_2d(np.cov(self._draws[..., side].T))

    def sample(self, side: int, count: int, rng: np.random.Generator) -> Array:
        gaussian = GaussianPosterior(X=self.X, fit=self.fit)
        return self.problems[side].resample(gaussian.noise2(side) ** 0.5, gaussian.spread(side).unseen, rng, count)

    def resolution(self, side: int) -> Array:
        raise ValueError(
            "under bounds or constraints x is not a linear function of the data, and has no resolution matrix"
        )

    def score(self) -> Array:
        return self.fit.score()

    def filtered(self, side: int) -> tuple[Filtered, int]:
        return self.fit, side


def constrained_estimate(given: Problem, *, start: Estimate | None, kept: KeptFactors, progress: Progress) -> Estimate:
    """Replace the unconstrained estimate on each side that violates a constraint."""
    if is_matrix_free(given.model):
        raise ValueError("an operator cannot honour bounds or constraints; add svd='full' to have its matrix formed")
    given, estimate = gaussian_estimate(given, kept, progress)
    model, data, region, fit = given.model, given.data, given.region, estimate.posterior.filtered(0)[0]
    assert region is not None
    form, X, q = fit.form, estimate.X.copy(), region.equalities
    parts = region.C[q:], region.d[q:], region.C[:q], region.d[:q], region.lb, region.ub
    fence = QP.stacked(None, np.zeros(len(X)), *parts)
    lams, residual2, dof, unfinished = fit.lam.copy(), fit.residual2.copy(), fit.dof.copy(), np.zeros(given.sides, bool)
    rows, whole = form.rows + form.free, Polyhedron.of(fence)
    fits: list[Penalized] = []
    for k, size in enumerate(data.size):
        problem = _penalized(fit, k, size, model.center, fence)
        if fit.method.lam == 0 and model.prior.is_plain:  # The SVD's rank would depend on the units of x.
            M, along = np.hsplit(np.linalg.qr(np.c_[model.whitened / form.unit, data.B[:, k]], "r"), [-1])
            problem = replace(problem, M=M, data=along[:, 0], rest=0.0)
        elif whole.contains(X[:, k]):
            fits.append(problem)
            continue
        face = problem.solve()
        for _ in range(_MAX_ROUNDS if estimate.rule == fit.method.rule and problem.lam > 0 else 0):
            on_face = problem.on(face, rows)
            lam = float(on_face.choose(replace(fit.method, p=0.0), np.array([size])).lam[0] * on_face.unit)
            if not lam or 1 / _SETTLED < lam / problem.lam < _SETTLED:
                break
            problem = replace(problem, lam=lam)
            face = problem.solve()
        on_face = problem.on(face, rows)
        dof[k] = on_face.free + TIKHONOV.factors(on_face.s, problem.lam).sum()
        residual2[k] = np.sum((problem.M @ problem.shift(face) - problem.data) ** 2) + problem.rest
        X[:, k], lams[k], unfinished[k] = problem.x(face), problem.lam, not face.optimal
        fits.append(problem)
    noise2 = noise_variance(residual2, rows - dof, data.size, is_stated=model.whitening.is_stated)
    factors = TIKHONOV.factors(form.spectrum.s, lams[:, None], fit.p[:, None])
    fit = replace(fit, lam=lams, factors=factors, residual2=residual2, noise2=noise2)
    return replace(
        estimate,
        X=X,
        lam=lams * form.unit if fit.method.lam is None else estimate.lam,
        residual_norm=np.sqrt(residual2) * data.size,
        noise_std=np.sqrt(noise2) * data.size,
        dof=dof,
        posterior=ResampledPosterior(X=X, fit=fit, problems=tuple(fits)),
        doubts={doubt: sides for doubt, sides in estimate.doubts.items() if isinstance(doubt, str)},
    ).doubting(_UNFINISHED, unfinished)


def _penalized(fit: Filtered, k: int, size: float, center: Array | None, fence: QP) -> Penalized:
    form, basis, lam, p = fit.form, fit.form.basis, fit.lam[k], fit.p[k]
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
        E, free = np.c_[basis.T.toarray(), basis.F * form.unit], form.free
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
