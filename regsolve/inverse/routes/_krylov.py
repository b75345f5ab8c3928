"""The route for a matrix that is known only by its products.

Bidiagonalization from b gives singular values and coefficients that stand for the true ones in any sum over the data.
The rules also need sums over the singular values alone, such as the log-determinant of GML. Those are traces, which
bidiagonalization from random signs estimates (stochastic Lanczos quadrature). Both sets of nodes go into one spectrum:
the first with energy but no count, the second with counts but no energy.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from regsolve._storage import stored
from regsolve._types import EPS, Array
from regsolve.inverse._problem import Problem, Progress, silent
from regsolve.inverse.priors._prior import Prior
from regsolve.inverse.priors._standard_form import Smoothing, unpenalized_fit
from regsolve.inverse.routes._form import SpectralForm
from regsolve.linalg._golub_kahan import Bidiagonalization, Products
from regsolve.linalg._svd import adjoint, column_norms

_FIRST_STEPS, _GROWTH, MAX_STEPS = 12, 1.4, 3000
#: Numbers kept for reorthogonalization: 64 MiB shared by the right-hand sides, and 2 MiB for each probe.
_MEMORY, _PROBE_MEMORY = 2**23, 2**18
#: Probes are added until they times the degrees of freedom reach this, which gives a trace to about 5%.
_TRACE_SAMPLES, _MAX_PROBES = 800, 32
#: The iteration stops when 40% more steps move x by under this share of the error that noise causes in it, or by under
#: the second share of x itself, which alone counts if lam is given.
_OF_NOISE, _OF_SOLUTION = 0.05, 1e-9
#: A product with an operator is uncertain by this share of its usual size.
_PRODUCT_ROUNDING = 100 * EPS


@stored("krylov basis")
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

    def for_storage(self) -> None:
        """A solution no longer needs the operator, which may not pickle."""


def krylov_form(problem: Problem, gain: Array | None = None, *, progress: Progress = silent) -> SpectralForm:
    """`gain` is a stationary smoothing, as in the FFT route; it is 0 for a constant that is not penalized."""
    model, A = problem.model, problem.model.products
    if (smoothing := _smoothing_products(model.prior, gain)) is None:
        B = problem.data.B.astype(np.result_type(problem.data.B, model.A.dtype))
        return _iterate(A, B, problem, np.asarray, progress)

    # The standard form of `_standard_form`, by products.
    S, N = smoothing
    rng = np.random.default_rng(0)
    typical = A.forward(S.forward(rng.standard_normal(S.shape[1])))
    B = problem.data.B.astype(np.result_type(problem.data.B, typical))
    if N.size == 0:
        AS = Products(lambda w: A.forward(S.forward(w)), lambda y: S.backward(A.backward(y)), (A.shape[0], S.shape[1]))
        return _iterate(AS, B, problem, S.forward, progress)
    rounding = [_PRODUCT_ROUNDING * column_norms(A.forward(z * rng.standard_normal(len(z)))) for z in N.T]
    Q, F, log_volume = unpenalized_fit(np.column_stack([A.forward(z) for z in N.T]), N, np.array(rounding))

    def project(y: Array) -> Array:
        return y - Q @ (adjoint(Q) @ y)

    def back(w: Array) -> Array:
        x = S.forward(w)
        return x - F @ (adjoint(Q) @ A.forward(x))

    M = Products(
        lambda w: project(A.forward(S.forward(w))),
        lambda y: S.backward(A.backward(project(y))),
        (A.shape[0], S.shape[1]),
    )
    form = _iterate(M, project(B), problem, back, progress, N.shape[1])
    return replace(form, offset=F @ (adjoint(Q) @ B), log_volume=log_volume)


def _smoothing_products(prior: Prior, gain: Array | None) -> tuple[Products, Array] | None:
    """Return S by its products, and N; or None for the plain prior."""
    if gain is None:
        if (smoothing := prior.smoothing()) is None:
            return None
        return Products(smoothing.S.dot, adjoint(smoothing.S).dot, smoothing.S.shape), smoothing.N
    grid = prior.grid
    constant = np.full((grid.size, int(gain[0] == 0)), grid.size**-0.5)
    whole = prior.with_unpenalized(Smoothing(S=sp.eye_array(grid.size, format="csr"), N=constant))
    S = Products(
        lambda w: whole.S @ grid.filter(gain, w), lambda x: grid.filter(gain, x[prior.penalized]), whole.S.shape
    )
    return S, whole.N


def _iterate(
    A: Products, B: Array, problem: Problem, back: Callable[[Array], Array], progress: Progress, free: int = 0
) -> SpectralForm:
    method, size, rows = problem.method, problem.data.size, problem.model.observations - free
    rng = np.random.default_rng(0)
    sides = [Bidiagonalization(A, b, _MEMORY // B.shape[1]) for b in np.ascontiguousarray(B.T)]
    probes: list[Bidiagonalization] = []
    steps, wanted, before = _FIRST_STEPS, 1, None
    while True:
        while len(probes) < wanted:
            probes.append(Bidiagonalization(A, rng.choice([-1.0, 1.0], A.shape[0]).astype(B.dtype), _PROBE_MEMORY))
        for process in sides + probes:
            process.grow_to(steps)
        form, basis = _assemble(sides, probes, back, rows, free)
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
        progress(f"step {steps:5}  lam {choice.lam[0] * form.unit:.3e}  p {choice.p[0]:.2f}  dof {dof[0]:.1f}")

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
    sides: list[Bidiagonalization],
    probes: list[Bidiagonalization],
    back: Callable[[Array], Array],
    rows: float,
    free: int,
) -> tuple[SpectralForm, _KrylovBasis]:
    data, traces = [process.projected() for process in sides], [process.projected() for process in probes]
    s = np.concatenate([factors.s for factors, _, _ in data + traces])
    C = scipy.linalg.block_diag(*(along[:, None] for _, along, _ in data))
    weights = np.concatenate([along**2 for _, along, _ in traces]) / len(probes)
    counts = np.r_[np.zeros(len(C)), weights * min(1, rows / max(weights.sum(), 1))]
    basis = _KrylovBasis(sides, [factors.Vh for factors, _, _ in data], back)
    C, rest = np.pad(C, [(0, len(weights)), (0, 0)]), np.array([left for _, _, left in data])
    return SpectralForm(route="krylov", s=s, C=C, rest=rest, rows=rows, basis=basis, free=free, counts=counts), basis
