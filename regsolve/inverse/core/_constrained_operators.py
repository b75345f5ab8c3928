"""How an operator or a large sparse matrix enters a bounded problem: as a matrix of few rows, or by its products."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from regsolve import _checks as checks
from regsolve._types import Array
from regsolve.inverse._problem import Problem
from regsolve.inverse.bounded._family import Family
from regsolve.inverse.bounded._matrix_system import MatrixSystem
from regsolve.inverse.bounded._operator_penalty import OperatorPenalty
from regsolve.inverse.bounded._operator_system import OperatorSystem
from regsolve.inverse.bounded._penalty import Penalty
from regsolve.inverse.core._estimate import Estimate
from regsolve.inverse.noise._whitening import Whitening
from regsolve.inverse.operators._kronecker import Kronecker
from regsolve.inverse.priors._kernels import SMOOTHNESS, Kernel, Selection
from regsolve.inverse.priors._prior import Prior
from regsolve.inverse.routes._dispatch import has_known_spectrum
from regsolve.inverse.routes._filtered import Filtered
from regsolve.inverse.routes._structured import DiagonalBasis, KroneckerFactors
from regsolve.linalg._golub_kahan import Products
from regsolve.linalg._svd import column_norms

#: An operator is replaced by a matrix if its rank is at most this, which takes fewer products than one iterative solve.
_MAX_RANK = 640
#: The matrices that stand in for an operator hold at most so many numbers, 160 MB.
_MAX_ENTRIES = 20_000_000
#: A prior that is not white is factored with them up to so many unknowns, which takes some seconds.
_MAX_FACTORED_PRIOR = 2500
#: The row space is sampled in blocks of this size, until a block adds under the second share of the first.
_BLOCK, _RANK_TOLERANCE = 32, 1e-12
#: The relative error in x at which the iteration stops, if lam is chosen and if it is given.
_ACCURACY, _ACCURACY_AT_GIVEN_LAM = 3e-3, 1e-7
#: A chosen covariance keeps this share of its largest amplitude at every frequency, to bound the conditioning.
_LEAST_AMPLITUDE = 1e-3


def with_matrix(problem: Problem) -> Problem | None:
    """Return the same problem with a matrix in place of the operator, or None if `operator_family` is to take it."""
    model, prior, region = problem.model, problem.model.prior, problem.region
    assert region is not None
    is_kronecker = isinstance(model.A, Kronecker) and model.whitening.uniform is not None
    if is_kronecker and has_known_spectrum(model) and problem.method.lam != 0 and not (model.exact or len(region.d)):
        return None  # Its own factors serve, without a second SVD.
    found = None
    if model.A.shape[1] <= _MAX_FACTORED_PRIOR or prior.is_white:
        found = _projected_kronecker(problem) if is_kronecker else None if model.exact else _projected(problem)
    if found is None and model.exact:
        if np.prod(model.A.shape, dtype=float) > checks.MAX_DENSE_ENTRIES:
            raise ValueError(
                f"for svd='full' under constraints, A must be factored, but with shape {model.A.shape} it is too "
                "large to make dense"
            )
        found = problem.with_model(A=model.dense())
    if found is None and len(region.d):
        raise ValueError("an operator cannot honour linear constraints; add svd='full' to have its matrix formed")
    if found is not None and prior.order and prior.grid.points is None:  # An operator's differences wrap or reflect.
        L = prior.grid.filter(_inverse(prior.grid.smoothing(prior.order)), np.eye(prior.grid.size))
        found = found.with_model(prior=replace(prior, order=0, L=L))
    return found


def _in_few_rows(problem: Problem, M: Array, C: Array, left: Array) -> Problem:
    """Return the problem Mx ≈ C, whose last row holds the norm of what is `left` of each whitened right-hand side."""
    A, whitening = np.vstack([M, np.zeros(M.shape[1])]), Whitening(is_stated=problem.model.whitening.is_stated)
    return replace(problem.with_model(A=A, whitening=whitening, reduction="projected"), B=np.vstack([C, left]))


def _projected_kronecker(problem: Problem) -> Problem | None:
    model = problem.model
    form = KroneckerFactors.of(model.A).form(model.whitening.uniform or 1.0, model.whitening.whiten(problem.B))
    if not _is_low(len(form.s), model.A.shape[1]):
        return None
    return _in_few_rows(problem, form.basis.expand(np.diag(form.s)).T, form.C, np.sqrt(form.rest))


def _is_low(rank: int, n: int) -> bool:
    """Tell whether a Kronecker product of this rank is better held in its singular vectors than iterated on."""
    return rank * n <= _MAX_ENTRIES and rank <= max(_MAX_RANK, n / 4)


def _projected(problem: Problem) -> Problem | None:
    A, B = problem.model.products, problem.model.whitening.whiten(problem.B)
    if (V := _row_space(A, min(_MAX_RANK, _MAX_ENTRIES // sum(A.shape)))) is None:
        return None
    Q, R = np.linalg.qr(np.column_stack([A.forward(v) for v in V.T]))
    return _in_few_rows(problem, R @ V.T, Q.T @ B, column_norms(B - Q @ (Q.T @ B)))


def _row_space(A: Products, most: int) -> Array | None:
    """Return an orthonormal basis that holds the rows of A, unless it needs more than so many vectors."""
    (m, n), rng = A.shape, np.random.default_rng(0)
    if n <= most:
        return np.eye(n)
    if m <= most:
        return np.linalg.qr(np.column_stack([A.backward(row) for row in np.eye(m)]))[0]
    V, first = np.zeros((n, 0)), 0.0
    while V.shape[1] + _BLOCK <= most:
        Y = np.column_stack([A.backward(rng.standard_normal(m)) for _ in range(_BLOCK)])
        Y -= V @ (V.T @ Y)
        left = float(abs(Y).max())
        first = first or left
        if V.size and left <= _RANK_TOLERANCE * first:
            return V
        if V.shape[1] >= most / 4 and left > first * _RANK_TOLERANCE ** (V.shape[1] / most / 2):
            break  # The singular values fall at under half the rate that is needed.
        Y = np.linalg.qr(Y)[0]
        V = np.hstack([V, np.linalg.qr(Y - V @ (V.T @ Y))[0]])
    return None


def operator_family(problem: Problem, estimate: Estimate, fit: Filtered) -> Family:
    """Return the bounded problems under the prior of an estimate without the constraints."""
    model, form, basis, region = problem.model, fit.form, fit.form.basis, problem.region
    assert region is not None
    rank, n = len(form.s), model.A.shape[1]
    if isinstance(model.A, Kronecker) and isinstance(basis, DiagonalBasis) and _is_low(rank, n):
        V = basis.expand(np.eye(rank))
        compact = MatrixSystem(M=np.ascontiguousarray((V * form.spectrum.s).T), penalty=Penalty.white(n, V))
        return Family.of(compact, form.C, form.rest, fit, region, model.center)
    system = OperatorSystem(
        model=model,
        unit=form.unit,
        penalty=_penalty(model.prior, estimate.selection if form.has_kernel else None, basis),
        free=form.free,
        s=form.spectrum.s,
        counts=form.spectrum.counts,
        log_volume=form.log_volume - 2 * form.free * np.log(form.unit),
        accuracy=_ACCURACY if problem.method.lam is None else _ACCURACY_AT_GIVEN_LAM,
    )
    family = Family.of(system, problem.data.B, np.zeros(problem.sides), fit, region, model.center)
    return family if isinstance(basis, DiagonalBasis) else replace(family, anchors=estimate.X)


def _penalty(prior: Prior, selection: Selection | None, basis: object) -> OperatorPenalty:
    grid, white = prior.grid, OperatorPenalty(unknowns=prior.unknowns, penalized=prior.penalized)
    if isinstance(basis, DiagonalBasis):
        white = replace(white, V=basis.V, seen=basis.seen)
    if selection is not None:
        name, length, _ = selection.table[0]
        amplitude = Kernel(name, SMOOTHNESS[name], length).amplitude(grid.frequency2, len(grid.shape))
        return replace(white, V=grid, gain=1 / np.maximum(amplitude, _LEAST_AMPLITUDE))
    if prior.order and grid.points is None:
        return replace(white, V=grid, gain=_inverse(grid.smoothing(prior.order)))
    if prior.units is not None:
        return replace(white, L=sp.diags_array(prior.units, format="csr"))
    if prior.L is not None:
        return replace(white, L=prior.L)
    if (smoothing := prior.smoothing()) is None or prior.is_white or prior.auto:
        return white
    penalty = Penalty.of(smoothing.S, smoothing.N)
    if len(penalty.excluded):
        raise ValueError(
            "on an operator, bounds need a smoothing matrix of full row rank; add svd='full' to have A formed"
        )
    return replace(white, penalized=np.arange(prior.unknowns), L=penalty.matrix)


def _inverse(gain: Array) -> Array:
    return np.divide(1, gain, out=np.zeros(len(gain)), where=gain > 0)
