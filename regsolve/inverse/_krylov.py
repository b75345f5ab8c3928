"""The route for a matrix that is known only by its products.

Bidiagonalization from b gives singular values and coefficients that stand for the true ones in any sum over the data.
The rules also need sums over the singular values alone, such as the log-determinant of GML. Those are traces, which
bidiagonalization from random signs estimates (stochastic Lanczos quadrature). Both sets of nodes go into one spectrum:
the first with energy but no count, the second with counts but no energy.
"""

import sys
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from regsolve._types import EPS, Array
from regsolve.inverse._form import SpectralForm
from regsolve.inverse._grid import Grid
from regsolve.inverse._model import Model
from regsolve.inverse._operators import Convolution, apply
from regsolve.inverse._prior import SHARED_NULL_VECTOR
from regsolve.linalg._golub_kahan import Bidiagonalization, Products
from regsolve.linalg._svd import adjoint, column_norms
from regsolve.spectral._choose import Method

_FIRST_STEPS, _GROWTH, MAX_STEPS = 12, 1.4, 3000
#: Numbers kept for reorthogonalization: 64 MiB shared by the right-hand sides, and 2 MiB for each probe.
_MEMORY, _PROBE_MEMORY = 2**23, 2**18
#: Probes are added until they times the degrees of freedom reach this, which gives a trace to about 5%.
_TRACE_SAMPLES, _MAX_PROBES = 800, 32
#: The iteration stops when 40% more steps move x by under this share of the error that noise causes in it, or by under
#: the second share of x itself, which alone counts if lam is given.
_OF_NOISE, _OF_SOLUTION = 0.05, 1e-9


@dataclass(frozen=True)
class _KrylovBasis:
    """Each side has its own process, and its own block of the coefficients."""

    processes: list[Bidiagonalization]
    rotations: list[Array]
    back: Callable[[Array], Array]

    def projected(self, Z: Array) -> list[Array]:
        ends = np.cumsum([0] + [len(Vh) for Vh in self.rotations])
        return [Z[ends[k] : ends[k + 1], k] @ Vh for k, Vh in enumerate(self.rotations)]

    def expand(self, Z: Array) -> Array:
        return np.column_stack(
            [self.back(process.combine(y)) for process, y in zip(self.processes, self.projected(Z), strict=True)]
        )

    def __reduce__(self) -> tuple[Any, ...]:
        """A solution no longer needs the operator, which may not pickle."""
        return type(None), ()


def products_of(model: Model) -> Products:
    """The whitened A."""
    A, noise = model.A, model.noise
    At = sp.csr_array(adjoint(A)) if sp.issparse(A) else None

    def forward(x: Array) -> Array:
        return noise.whiten((apply(A, x) if At is None else A @ x)[:, None])[:, 0]

    def backward(y: Array) -> Array:
        y = noise.whiten(y[:, None], transposed=True)[:, 0]
        return apply(A, y, transposed=True) if At is None else At @ y

    return Products(forward, backward, A.shape)


def grid_of(model: Model) -> Grid:
    return model.A._grid if isinstance(model.A, Convolution) else Grid(model.regularizer.shape, periodic=False)


def krylov_form(model: Model, B: Array, size: Array, method: Method, gain: Array | None = None) -> SpectralForm:
    """`gain` is a stationary smoothing, as in the FFT route; it is 0 for a constant that is not penalized."""
    A, S, grid = products_of(model), model.regularizer.S, grid_of(model)
    B = B.astype(np.result_type(B, model.A.dtype, float if S is None else S.dtype))
    if S is not None:
        St = adjoint(S)
        AS = Products(lambda w: A.forward(S @ w), lambda y: St @ A.backward(y), (A.shape[0], S.shape[1]))
        return _iterate(AS, B, size, method, S.dot, model.progress)
    if gain is None:
        return _iterate(A, B, size, method, np.asarray, model.progress)

    # The standard form of `_standard_form`, with Q of one column or none.
    constant = np.ones((A.shape[1], int(gain[0] == 0)))
    Q = A.forward(constant[:, 0])[:, None] if constant.size else np.zeros((A.shape[0], 0))
    typical = column_norms(A.forward(np.random.default_rng(0).standard_normal(A.shape[1])))
    if np.any(column_norms(Q) <= 1e3 * EPS * typical):
        raise ValueError(SHARED_NULL_VECTOR)
    F, Q = constant / column_norms(Q), Q / column_norms(Q)

    def project(y: Array) -> Array:
        return y - Q @ (adjoint(Q) @ y)

    def back(w: Array) -> Array:
        x = grid.filter(gain, w)
        return x - F @ (adjoint(Q) @ A.forward(x))

    M = Products(
        lambda w: project(A.forward(grid.filter(gain, w))), lambda y: grid.filter(gain, A.backward(project(y))), A.shape
    )
    form = _iterate(M, project(B), size, method, back, model.progress, Q.shape[1])
    return replace(form, offset=F @ (adjoint(Q) @ B))


def _iterate(
    A: Products, B: Array, size: Array, method: Method, back: Callable[[Array], Array], progress: bool, free: int = 0
) -> SpectralForm:
    rng = np.random.default_rng(0)
    sides = [Bidiagonalization(A, b, _MEMORY // B.shape[1]) for b in np.ascontiguousarray(B.T)]
    probes: list[Bidiagonalization] = []
    steps, wanted, before = _FIRST_STEPS, 1, None
    while True:
        while len(probes) < wanted:
            probes.append(Bidiagonalization(A, rng.choice([-1.0, 1.0], A.shape[0]).astype(B.dtype), _PROBE_MEMORY))
        for process in sides + probes:
            process.grow_to(steps)
        form, basis = _assemble(sides, probes, back, free)
        choice, spectrum = form.choose(method, size), form.spectrum
        f = method.filter.factors(spectrum.s, choice.lam[:, None], choice.p[:, None])
        now, dof = basis.projected((f / spectrum.s).T * form.C), f @ spectrum.counts
        noise_error = np.sqrt(
            spectrum.noise2(choice.damping(method.filter, spectrum.s)) * ((f / spectrum.s) ** 2 @ spectrum.counts)
        )
        allowed = np.maximum(
            _OF_SOLUTION * np.array([column_norms(y) for y in now]), _OF_NOISE * noise_error * (method.lam is None)
        )
        moved = (
            np.full(len(now), np.inf)
            if before is None
            else np.array(
                [column_norms(y - np.pad(old, (0, len(y) - len(old)))) for y, old in zip(now, before, strict=True)]
            )
        )
        if progress:
            print(
                f"step {steps:5}  lam {choice.lam[0] * form.unit:.3e}  p {choice.p[0]:.2f}  dof {dof[0]:.1f}",
                file=sys.stderr,
            )

        # The number of probes is settled late, once the degrees of freedom are no longer limited by the steps.
        if np.all(moved <= 20 * allowed):
            wanted = max(wanted, int(np.clip(_TRACE_SAMPLES / max(dof.min(), 1), 1, _MAX_PROBES)))
        if np.all(moved <= allowed) and (wanted < 2 * len(probes) or steps >= MAX_STEPS):
            return form
        if steps >= MAX_STEPS:
            worst = (moved / np.array([column_norms(y) for y in now]).clip(1e-300)).max()
            return replace(
                form,
                doubts=(
                    f"the iteration had not settled after {steps} steps: x still moved by {worst:.1e} of its size",
                ),
            )
        before, steps = now, min(int(steps * _GROWTH), MAX_STEPS)


def _assemble(
    sides: list[Bidiagonalization], probes: list[Bidiagonalization], back: Callable[[Array], Array], free: int
) -> tuple[SpectralForm, _KrylovBasis]:
    data, traces = [process.projected() for process in sides], [process.projected() for process in probes]
    s = np.concatenate([factors.s for factors, _, _ in data + traces])
    C = scipy.linalg.block_diag(*(along[:, None] for _, along, _ in data))
    rows = sides[0].A.shape[0] - free
    weights = np.concatenate([along**2 for _, along, _ in traces]) / len(probes)
    counts = np.r_[np.zeros(len(C)), weights * min(1, rows / max(weights.sum(), 1))]
    basis = _KrylovBasis(sides, [factors.Vh for factors, _, _ in data], back)
    C, rest = np.pad(C, [(0, len(weights)), (0, 0)]), np.array([left for _, _, left in data])
    return SpectralForm("krylov", s, C, rest, rows, basis, free=free, counts=counts), basis
