"""Convex functions with exact first and second derivatives."""

import numbers
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp
import scipy.special

from regsolve import _checks as checks
from regsolve._errors import emit
from regsolve._types import Array, Matrix
from regsolve.optimize._constraints import Comparison
from regsolve.optimize._quadratic_form import require_semidefinite, symmetric

Elementwise = Callable[[Any], Any]
DIVERGENCES = ("likelihood", "entropy")


class ConvexFunction(ABC):
    """A twice-differentiable convex function of a vector, infinite outside its domain.

    Functions add, take constants and non-negative factors, and make constraints for `minimize`: ``f + 2 * g <= 1``.
    `size` is the number of variables, or None if any number will do.
    """

    size: int | None = None
    __array_ufunc__ = None  # numpy scalars leave `2 * f` to __rmul__.

    @abstractmethod
    def __call__(self, x: Array) -> float: ...

    @abstractmethod
    def gradient(self, x: Array) -> Array: ...

    @abstractmethod
    def hessian(self, x: Array) -> Matrix: ...

    def affine(self, F: Any, z: Any = None) -> "ConvexFunction":
        """Return the function u ↦ f(z + Fu), with gradient F'∇f and Hessian F'HF."""
        F = _own_matrix("F", F)
        if self.size not in (None, F.shape[0]):
            raise ValueError(f"F has {F.shape[0]} rows, but the function takes {self.size} variables")
        return self._substituted(F, checks.vector("z", 0 if z is None else z, F.shape[0], broadcast=True))

    def _substituted(self, F: Matrix, z: Array) -> "ConvexFunction":
        return _Substituted(self, F, z)

    def compose(self, g: Elementwise, dg: Elementwise, d2g: Elementwise) -> "ConvexFunction":
        """Return the function g(f(x)), given g and two derivatives. It is convex if g is convex and non-decreasing."""
        return _Composed(self, g, dg, d2g)

    def __add__(self, other: "ConvexFunction | float") -> "ConvexFunction":
        if isinstance(other, numbers.Real):
            constant = float(other)
            return self._plus(constant)
        if not isinstance(other, ConvexFunction):
            return NotImplemented
        if None not in (self.size, other.size) and self.size != other.size:
            raise ValueError(f"functions of {self.size} and of {other.size} variables cannot be added")
        if isinstance(self, Quadratic) and isinstance(other, Quadratic):
            P = other.P if self.P is None else self.P if other.P is None else add(self.P, other.P)
            return _quadratic(P, self.a + other.a, self.r + other.r)
        return _Sum(((1.0, self), (1.0, other)), 0.0)

    __radd__ = __add__

    def _plus(self, constant: float) -> "ConvexFunction":
        return _Sum(((1.0, self),), constant)

    def __sub__(self, other: "ConvexFunction | float") -> "ConvexFunction":
        return self + other * -1

    def __neg__(self) -> "ConvexFunction":
        return self * -1

    def __mul__(self, factor: float) -> "ConvexFunction":
        if not isinstance(factor, numbers.Real):
            return NotImplemented
        linear = isinstance(self, Quadratic) and self.P is None
        if not (np.isfinite(float(factor)) and (linear or factor >= 0)):
            raise ValueError(f"a convex function times {factor} is not convex; the factor must be non-negative")
        return self._times(float(factor))

    __rmul__ = __mul__

    def _times(self, factor: float) -> "ConvexFunction":
        return _Sum(((factor, self),), 0.0)

    def __le__(self, limit: float) -> "Inequality":
        if not isinstance(limit, numbers.Real) or not np.isfinite(float(limit)):
            raise TypeError(f"the right side of a constraint must be a finite number, not {limit!r:.40}")
        return Inequality(self, float(limit))

    def __ge__(self, limit: float) -> "Inequality":
        if not (isinstance(self, Quadratic) and self.P is None):
            raise ValueError("f >= limit is a convex constraint only if f is linear")
        return -self <= -limit

    def __eq__(self, limit: object) -> "Inequality":  # type: ignore[override]
        if not isinstance(limit, numbers.Real):
            return NotImplemented
        if not (isinstance(self, Quadratic) and self.P is None):
            raise ValueError("f == limit is a convex constraint only if f is linear")
        return replace(self <= float(limit), is_equality=True)

    __hash__ = object.__hash__

    def __repr__(self) -> str:
        return f"{type(self).__name__.lstrip('_')}({'' if self.size is None else f'{self.size} variables'})"


@dataclass(frozen=True)
class Inequality(Comparison):
    """The constraint ``function <= limit`` or, for a linear function, ``function == limit``."""

    function: ConvexFunction
    limit: float
    is_equality: bool = False

    def as_linear(self) -> tuple[Array, float, float] | None:
        if not isinstance(self.function, Quadratic) or self.function.P is not None:
            return None
        high = self.limit - self.function.r
        return self.function.a, high if self.is_equality else -np.inf, high

    def __bool__(self) -> bool:
        raise TypeError("a constraint has no truth value; write a <= f <= b as two constraints")


class Quadratic(ConvexFunction):
    """x'Px/2 + a'x + r. Sums, multiples and affine substitutions of quadratics are again precomputed quadratics."""

    P: Matrix

    def __init__(self, P: Any, a: Any = None, r: float = 0.0) -> None:
        self.size = n = checks.matrix("P", P).shape[1]
        self.P = symmetric("P", P, n).copy()
        emit(require_semidefinite("P", self.P))
        self.a, self.r = checks.vector("a", 0 if a is None else a, n, broadcast=True), _constant(r)

    def __call__(self, x: Array) -> float:
        return float((self.gradient(x) + self.a) @ x / 2 + self.r)

    def gradient(self, x: Array) -> Array:
        return self.a.copy() if self.P is None else self.P @ x + self.a

    def hessian(self, x: Array) -> Matrix:
        return np.zeros((len(x), len(x))) if self.P is None else self.P

    def _substituted(self, F: Matrix, z: Array) -> "Quadratic":
        P = None if self.P is None else F.T @ (self.P @ F)
        return _quadratic(None if P is None else (P + P.T) / 2, F.T @ self.gradient(z), self(z))

    def _plus(self, constant: float) -> "Quadratic":
        return _quadratic(self.P, self.a, self.r + constant)

    def _times(self, factor: float) -> "Quadratic":
        return _quadratic(None if self.P is None else factor * self.P, factor * self.a, factor * self.r)


class Linear(Quadratic):
    """a'x + r."""

    def __init__(self, a: Any, r: float = 0.0) -> None:
        self.P, self.a, self.r = None, checks.vector("a", a), _constant(r)
        self.size = len(self.a)


class LeastSquares(Quadratic):
    """‖Ax − b‖²/2. Its Hessian is A'A; for an ill-conditioned A under linear constraints, `solve` is more accurate."""

    def __init__(self, A: Any, b: Any) -> None:
        self._A = _own_matrix("A", A)
        self._b = checks.vector("b", b, self._A.shape[0])
        P = self._A.T @ self._A
        self.size, self.P, self.a, self.r = (
            P.shape[0],
            (P + P.T) / 2,
            -(self._b @ self._A),
            float(self._b @ self._b / 2),
        )

    def __call__(self, x: Array) -> float:
        return float(np.sum((self._A @ x - self._b) ** 2) / 2)

    def gradient(self, x: Array) -> Array:
        return (self._A @ x - self._b) @ self._A


class LogSumExp(ConvexFunction):
    """log Σ exp((Ax + b)ⱼ), with A the identity by default."""

    def __init__(self, A: Any = None, b: Any = 0.0) -> None:
        self._A = None if A is None else _own_matrix("A", A)
        self._b = checks.vector("b", b, None if self._A is None else self._A.shape[0], broadcast=True)
        self.size = (len(self._b) if len(self._b) > 1 else None) if self._A is None else self._A.shape[1]

    def _terms(self, x: Array) -> Array:
        return (x if self._A is None else self._A @ x) + self._b

    def __call__(self, x: Array) -> float:
        return float(scipy.special.logsumexp(self._terms(x)))

    def gradient(self, x: Array) -> Array:
        w = scipy.special.softmax(self._terms(x))
        return w if self._A is None else w @ self._A

    def hessian(self, x: Array) -> Array:
        w, mean = scipy.special.softmax(self._terms(x)), self.gradient(x)
        if sp.issparse(self._A):
            return gram(self._A, w).toarray() - np.outer(mean, mean)
        return gram((np.eye(len(w)) if self._A is None else self._A) - mean, w)  # A covariance, free of cancellation.


class KLDistance(ConvexFunction):
    """Σ pⱼ log(pⱼ/xⱼ) for "likelihood", or Σ xⱼ log(xⱼ/pⱼ) for "entropy", with p the normalized `prior`."""

    def __init__(self, prior: Any, divergence: str = "likelihood") -> None:
        self._entropy = checks.choice("divergence", divergence, DIVERGENCES) == "entropy"
        self._p = checks.probabilities("prior", prior)
        self.size = len(self._p)
        if self._entropy and not self._p.all():
            raise ValueError(
                f"prior[{self._p.argmin()}] is 0, which leaves the entropy no open domain; use minimize_kl"
            )

    def __call__(self, x: Array) -> float:
        return float(scipy.special.rel_entr(*((x, self._p) if self._entropy else (self._p, x))).sum())

    def gradient(self, x: Array) -> Array:
        return np.log(x / self._p) + 1 if self._entropy else -self._p / np.where(self._p, x, 1)

    def hessian(self, x: Array) -> Array:
        return np.diag(1 / np.asarray(x) if self._entropy else self._p / np.where(self._p, x, 1) ** 2)


class Separable(ConvexFunction):
    """Σ φⱼ(aⱼ·x) over the rows aⱼ of A, the identity by default.

    `phi`, `dphi` and `d2phi` map the vector of all aⱼ·x to the vectors of the φⱼ and their derivatives.
    """

    def __init__(self, phi: Elementwise, dphi: Elementwise, d2phi: Elementwise, A: Any = None) -> None:
        self._derivatives, self._A = (phi, dphi, d2phi), None if A is None else _own_matrix("A", A)
        self.size = None if self._A is None else self._A.shape[1]

    def _terms(self, order: int, x: Array) -> Array:
        u = np.asarray(x) if self._A is None else self._A @ x
        return np.broadcast_to(self._derivatives[order](u), u.shape).astype(float)

    def __call__(self, x: Array) -> float:
        return float(self._terms(0, x).sum())

    def gradient(self, x: Array) -> Array:
        return self._terms(1, x) if self._A is None else self._terms(1, x) @ self._A

    def hessian(self, x: Array) -> Matrix:
        return np.diag(self._terms(2, x)) if self._A is None else gram(self._A, self._terms(2, x))


class _Sum(ConvexFunction):
    def __init__(self, terms: tuple[tuple[float, ConvexFunction], ...], constant: float) -> None:
        self._terms, self._constant = terms, constant
        self.size = next((f.size for _, f in terms if f.size is not None), None)

    def __call__(self, x: Array) -> float:
        return sum(weight * f(x) for weight, f in self._terms) + self._constant

    def gradient(self, x: Array) -> Array:
        return np.sum([weight * f.gradient(x) for weight, f in self._terms], axis=0)

    def hessian(self, x: Array) -> Matrix:
        return add(*(weight * f.hessian(x) for weight, f in self._terms))

    def _substituted(self, F: Matrix, z: Array) -> "_Sum":
        return _Sum(tuple((weight, f._substituted(F, z)) for weight, f in self._terms), self._constant)


class _Substituted(ConvexFunction):
    def __init__(self, f: ConvexFunction, F: Matrix, z: Array) -> None:
        self._f, self._F, self._z, self.size = f, F, z, F.shape[1]

    def __call__(self, u: Array) -> float:
        return self._f(self._z + self._F @ u)

    def gradient(self, u: Array) -> Array:
        return self._f.gradient(self._z + self._F @ u) @ self._F

    def hessian(self, u: Array) -> Matrix:
        return self._F.T @ (self._f.hessian(self._z + self._F @ u) @ self._F)


class _Composed(ConvexFunction):
    def __init__(self, f: ConvexFunction, g: Elementwise, dg: Elementwise, d2g: Elementwise) -> None:
        self._f, self._g, self._dg, self._d2g, self.size = f, g, dg, d2g, f.size

    def __call__(self, x: Array) -> float:
        inner = np.float64(self._f(x))
        return float(self._g(inner)) if np.isfinite(inner) else np.inf

    def gradient(self, x: Array) -> Array:
        return self._dg(self._f(x)) * self._f.gradient(x)

    def hessian(self, x: Array) -> Matrix:
        inner, slope = self._f(x), self._f.gradient(x)
        return add(self._dg(inner) * self._f.hessian(x), self._d2g(inner) * np.outer(slope, slope))


def _quadratic(P: Matrix, a: Array, r: float) -> Quadratic:
    """Build a quadratic from parts that need no checking."""
    function = object.__new__(Linear if P is None else Quadratic)
    function.size, function.P, function.a, function.r = len(a), P, a, r
    return function


def _constant(r: Any) -> float:
    return float(checks.vector("r", r, 1)[0])


def _own_matrix(name: str, value: Any) -> Matrix:
    M = checks.matrix(name, value)
    checks.require_real(name, M)
    return M.copy()


def add(*terms: Matrix) -> Matrix:
    """Add matrices. The sum is sparse only if all its terms are."""
    if not all(map(sp.issparse, terms)):
        terms = tuple(checks.densify("a Hessian", term) for term in terms)
    return sum(terms[1:], terms[0])


def gram(A: Matrix, weights: Array) -> Matrix:
    """Return A' diag(weights) A."""
    if sp.issparse(A):
        return sp.csr_array(A.T @ A.multiply(weights[:, None]))
    if not np.all(weights >= 0):
        return (A.T * weights) @ A
    root = A * np.sqrt(weights)[:, None]
    return root.T @ root  # numpy sees the symmetry, and does half the work.
