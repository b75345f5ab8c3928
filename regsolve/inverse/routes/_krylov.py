"""The route for a matrix that is known only by its products.

Bidiagonalization from b gives singular values and coefficients that stand for the true ones in any sum over the data.
The rules also need sums over the singular values alone, such as the log-determinant of GML. Those are traces, which
bidiagonalization from random signs estimates (stochastic Lanczos quadrature). Both sets of nodes go into one spectrum:
the first with energy but no count, the second with counts but no energy.

Tikhonov's filter has poles at a distance lam·sin(π/(2p + 2)) from the real axis. By the theory of polynomial
approximation, each step therefore shrinks the error of x at least by exp(−rate), where the rate is twice that distance
over the largest singular value, and the error of a trace twice as fast.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg

from regsolve._storage import stored
from regsolve._types import TINY, Array
from regsolve.inverse._problem import Model, Problem, Progress, silent
from regsolve.inverse.routes._form import SpectralForm
from regsolve.inverse.routes._standard_products import StandardProducts
from regsolve.linalg._golub_kahan import Bidiagonalization
from regsolve.linalg._svd import adjoint, column_norms
from regsolve.spectral._choose import TIKHONOV

#: The steps start at the first number, and grow by the factor at most, up to the last.
FIRST_STEPS, GROWTH, MAX_STEPS = 12, 1.4, 3000
#: Numbers kept of the basis: 48 MiB shared by the right-hand sides, and 2 MiB for each probe after the first. The first
#: gets as much as a side, since its nodes must converge as fast as theirs.
MEMORY, _PROBE_MEMORY = 6 * 2**20, 2**18
#: Probes are added until they times the degrees of freedom reach this, which gives a trace to about 5%.
_TRACE_SAMPLES, _MAX_PROBES = 800, 32
#: The number of probes is settled within this factor of convergence, once the steps no longer limit the dof.
_NEARLY_SETTLED = 20.0
#: x has settled when its error is under this share of the error that noise causes in it, to which it then adds 2%.
_OF_NOISE = 0.2
#: The share where the residual alone sets lam. Fewer steps then only smooth x a little more, for the same residual.
_OF_NOISE_AT_FIXED_RESIDUAL = 0.6
#: x has also settled when its error is under this share of itself. This alone counts if lam is given.
_OF_SOLUTION = 1e-9
#: Traces that are only reported stop at these bounds on their error, with lam given and otherwise. The true error is
#: about a third of the bound. Under the discrepancy rule the probes start with fewer steps, in case they are enough.
_FIRST_PROBE_STEPS = 8
_TRACE_ERROR_AT_GIVEN_LAM, _TRACE_ERROR = 1e-4, 0.2
#: The discrepancy rule has no need of traces once the dof are this many times the scatter of the noise's energy, √rows.
_DOF_OVER_SCATTER = 10.0


@stored("krylov basis")
@dataclass(frozen=True, kw_only=True)
class KrylovBasis:
    """Each side has its own process, and its own block of the coefficients.

    The `model`, the stationary `gain` of the prior and the whitened `B` are what error bars need to iterate again.
    """

    processes: list[Bidiagonalization]
    rotations: list[Array]
    standard: StandardProducts
    model: Model
    gain: Array | None
    B: Array

    def projected(self, Z: Array) -> list[Array]:
        """Return each side's solution in the vectors of its process."""
        ends = np.cumsum([0] + [len(Vh) for Vh in self.rotations])
        return [Z[ends[k] : ends[k + 1], k] @ Vh for k, Vh in enumerate(self.rotations)]

    def expand(self, Z: Array) -> Array:
        pairs = zip(self.processes, self.projected(Z), strict=True)
        return np.column_stack([self.standard.back(process.combine(y)) for process, y in pairs])

    def for_storage(self) -> None:
        """A solution no longer needs the processes."""


@dataclass(frozen=True, kw_only=True)
class _Iterate:
    """The state after so many steps.

    Attributes
    ----------
    solutions : each side's, in the vectors of its process.
    allowed : the error that each may keep.
    rate : the least rate of convergence of each; 0 where none is known.
    """

    steps: int
    form: SpectralForm
    solutions: list[Array]
    allowed: Array
    rate: Array
    dof: Array
    line: str

    def error(self, before: "_Iterate | None") -> Array:
        """Estimate the error of each solution from how far it has moved.

        After a full growth of the steps, that distance itself is taken for a bound. A known rate may give a better one.
        """
        if before is None:
            return np.full(len(self.solutions), np.inf)
        pairs = zip(self.solutions, before.solutions, strict=True)
        moved = np.array([distance(now, then) for now, then in pairs])
        ratio = np.exp(-self.rate * (self.steps - before.steps))
        by_rate = ratio / np.maximum(1 - ratio, _OF_SOLUTION)
        return moved * (np.minimum(by_rate, 1) if self.steps >= grown(before.steps) else by_rate)


def grown(steps: int) -> int:
    return min(int(steps * GROWTH), MAX_STEPS)


def distance(now: Array, then: Array) -> float:
    """Return the distance between two solutions in the vectors of one process, of which `then` knew fewer."""
    return float(column_norms(now - np.pad(then, (0, len(now) - len(then)))))


def krylov_form(problem: Problem, gain: Array | None = None, *, progress: Progress = silent) -> SpectralForm:
    """`gain` is a stationary smoothing, as in the FFT route. It is 0 for a constant that is not penalized."""
    standard, B = StandardProducts.of(problem.model, gain), problem.data.B
    M, rng, dtype = standard.matrix, np.random.default_rng(0), np.result_type(B, standard.dtype)
    memory = MEMORY // problem.sides
    sides = [Bidiagonalization(M, b, memory) for b in np.array(standard.project(B).T, dtype, order="C")]
    basis = KrylovBasis(processes=sides, rotations=[], standard=standard, model=problem.model, gain=gain, B=B)
    probes: list[Bidiagonalization] = []
    steps, wanted, before = FIRST_STEPS, 1, None
    probe_steps = _FIRST_PROBE_STEPS if problem.method.rule == "discrepancy" else FIRST_STEPS
    while True:
        while len(probes) < wanted:
            signs = (2 * rng.integers(2, size=M.shape[0]) - 1).astype(dtype)
            probes.append(Bidiagonalization(M, signs, min(memory, _PROBE_MEMORY) if probes else memory))
        for process in sides:
            process.grow_to(steps)
        for process in probes:
            process.grow_to(probe_steps)
        now = _examine(problem, _assemble(basis, probes), steps)
        progress(now.line)
        excess = now.error(before) / np.maximum(now.allowed, TINY)
        if excess.max() <= _NEARLY_SETTLED:
            wanted = max(wanted, int(np.clip(_TRACE_SAMPLES / max(now.dof.min(), 1), 1, _MAX_PROBES)))
        if excess.max() <= 1 and (wanted < 2 * len(probes) or steps >= MAX_STEPS):
            return now.form
        if steps >= MAX_STEPS:
            return replace(now.form, doubts=(_unsettled(now, before),))
        before, steps = now, _next_steps(now, excess)
        probe_steps = max(probe_steps, min(steps, _steps_for_traces(problem, now)))


def _assemble(basis: KrylovBasis, probes: list[Bidiagonalization]) -> SpectralForm:
    standard = basis.standard
    rows = basis.model.observations - standard.free
    data, traces = [process.projected() for process in basis.processes], [process.projected() for process in probes]
    C = scipy.linalg.block_diag(*(side.along[:, None] for side in data))
    weights = np.concatenate([probe.along**2 for probe in traces]) / len(probes)
    return SpectralForm(
        route="krylov",
        s=np.concatenate([projection.factors.s for projection in data + traces]),
        C=np.pad(C, [(0, len(weights)), (0, 0)]),
        rest=np.array([side.rest for side in data]),
        rows=rows,
        basis=replace(basis, rotations=[side.factors.Vh for side in data]),
        offset=standard.F @ (adjoint(standard.Q) @ basis.B) if standard.free else None,
        free=standard.free,
        log_volume=standard.log_volume,
        counts=np.r_[np.zeros(len(C)), weights * min(1, rows / max(weights.sum(), 1))],
    )


def _examine(problem: Problem, form: SpectralForm, steps: int) -> _Iterate:
    """Choose the parameters on the form as it stands, and solve."""
    method, spectrum = problem.method, form.spectrum
    choice = form.choose(method, problem.data.size)
    f = form.filter_factors(method, choice)
    assert isinstance(form.basis, KrylovBasis)
    solutions, dof = form.basis.projected((f / spectrum.s).T * form.C), f @ spectrum.counts
    allowed = _OF_SOLUTION * np.array([column_norms(y) for y in solutions])
    if method.lam is None:
        noise2 = spectrum.noise2(choice.damping(method.filter, spectrum.s))
        share = _OF_NOISE_AT_FIXED_RESIDUAL if _residual_sets_lam(problem, dof) else _OF_NOISE
        allowed = np.maximum(allowed, share * np.sqrt(noise2 * ((f / spectrum.s) ** 2 @ spectrum.counts)))
    rate = 2 * np.arcsinh(choice.lam * np.sin(np.pi / (2 * choice.p + 2)))
    return _Iterate(
        steps=steps,
        form=form,
        solutions=solutions,
        allowed=allowed,
        rate=rate if method.filter is TIKHONOV else np.zeros_like(rate),
        dof=dof,
        line=f"step {steps:5}  lam {choice.lam[0] * form.unit:.3e}  p {choice.p[0]:.2f}  dof {dof[0]:.1f}",
    )


def _next_steps(now: _Iterate, excess: Array) -> int:
    """Grow the steps in full, unless the rate promises that fewer will do. Half a growth is the least worth a look."""
    full, is_open = grown(now.steps), excess > 1
    if not is_open.any() or not np.all(now.rate > 0):
        return full
    needed = now.steps + np.max(np.log(excess[is_open]) / now.rate[is_open]) + 1
    return int(np.clip(needed, (now.steps + full + 1) // 2, full))


def _steps_for_traces(problem: Problem, now: _Iterate) -> int:
    """The probes keep pace with the sides if a score or a rule compares their nodes, as errors then cancel."""
    method, rate = problem.method, float(now.rate.min())
    if rate == 0 or (method.lam is None and not _residual_sets_lam(problem, now.dof)):
        return MAX_STEPS
    error = _TRACE_ERROR if method.lam is None else _TRACE_ERROR_AT_GIVEN_LAM
    return round(min(-np.log(error) / (2 * rate), MAX_STEPS))


def _residual_sets_lam(problem: Problem, dof: Array) -> bool:
    """Tell whether nothing but the level of the residual decides the answer, so that the traces are only reported."""
    model = problem.model
    is_rich = dof.min() >= _DOF_OVER_SCATTER * model.observations**0.5
    return bool(problem.method.rule == "discrepancy" and is_rich and not model.prior.auto)


def _unsettled(now: _Iterate, before: _Iterate | None) -> str:
    assert before is not None
    pairs = zip(now.solutions, before.solutions, strict=True)
    worst = max(distance(y, old) / max(float(column_norms(y)), TINY) for y, old in pairs)
    return f"the iteration had not settled after {now.steps} steps: x still moved by {worst:.1e} of its size"
