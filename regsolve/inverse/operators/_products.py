"""Checked products with any linear operator, and the test of its adjoint."""

from typing import Any

import numpy as np

from regsolve import _checks as checks
from regsolve._types import TINY, Array
from regsolve.inverse.operators._convolution import Convolution
from regsolve.inverse.operators._kronecker import Kronecker
from regsolve.linalg._svd import column_norms

#: ⟨Ax, y⟩ and ⟨x, A'y⟩ may differ by this share of their size. It allows for single precision, since an operator's
#: declared type says little of how it computes.
_ADJOINT_TOLERANCE = 1e3 * float(np.finfo(np.float32).eps)
#: The adjoint is tested on so many pairs of random vectors.
_ADJOINT_TRIALS = 3


def is_operator(A: Any) -> bool:
    return hasattr(A, "matvec") and hasattr(A, "shape")


def shapes_of(A: Any) -> tuple[tuple[int, ...] | None, tuple[int, ...] | None]:
    """Return the shapes of b and of x, for an operator that knows them."""
    if isinstance(A, Convolution):
        return A.grid_shape, A.scene_shape
    if isinstance(A, Kronecker):
        return (len(A.A1), len(A.A2)), (A.A1.shape[1], A.A2.shape[1])
    if checks.instance_of(A, "pylops", "LinearOperator"):
        return tuple(map(int, A.dimsd)), None
    return None, None


def apply(A: Any, x: Array, *, transposed: bool = False, name: str = "A") -> Array:
    """Return Ax or A'x for a vector. A real operator is given the two parts of a complex vector apart."""
    if x.dtype.kind == "c" and np.dtype(A.dtype).kind != "c":
        real, imaginary = (checked_product(A, part, transposed=transposed, name=name) for part in (x.real, x.imag))
        return real + 1j * imaginary
    return checked_product(A, x, transposed=transposed, name=name)


def checked_product(A: Any, x: Array, *, transposed: bool = False, name: str = "A") -> Array:
    """Call the operator on a copy of x, and check what it returns."""
    method = "rmatvec" if transposed else "matvec"
    try:
        if not hasattr(A, method):
            raise NotImplementedError
        y = checks.floating(np.array(getattr(A, method)(x.copy()))).ravel()
    except NotImplementedError:
        raise ValueError(
            f"the operator {name} has no {method}; least squares needs both {name} and its adjoint"
        ) from None
    if len(y) != A.shape[transposed]:
        raise ValueError(f"the {method} of {name} returned {len(y)} values, but {name} has shape {A.shape}")
    if not np.isfinite(y).all():
        raise ValueError(
            f"the {method} of the operator {name} returned NaN or infinity in entry {np.isfinite(y).argmin()}"
        )
    return y


def matrix_of(A: Any, name: str = "A") -> Array:
    """Form an operator's matrix, a column at a time."""
    n = A.shape[1]
    return np.column_stack([apply(A, np.eye(1, n, j)[0], name=name) for j in range(n)])


def maps_real_to_complex(A: Any) -> bool:
    """Tell whether the operator's unknowns are real although its data are complex, as its adjoint shows."""
    if isinstance(A, Convolution | Kronecker):
        return False
    y = checked_product(A, np.random.default_rng(0).standard_normal(A.shape[1]))
    return bool(y.imag.any()) and not checked_product(A, (1 + 1j) * y, transposed=True).imag.any()


def adjoint_error(A: Any) -> float:
    """How far ⟨Ax, y⟩ is from ⟨x, A'y⟩ for random x and y, relative to their usual size.

    It is near the rounding unit if `rmatvec` is the adjoint of `matvec`, and near 1 if it is something else. For an
    operator from real unknowns to complex data, the real parts of the two are compared.

    Examples
    --------
    >>> adjoint_error(Convolution([1, 2, 3], 50, "reflect")) < 1e-13
    True
    """
    if not is_operator(A):
        raise TypeError(f"A must be a linear operator with matvec and rmatvec, not a {type(A).__name__}")
    rng, real_unknowns = np.random.default_rng(0), maps_real_to_complex(A)
    complex_data = real_unknowns or np.dtype(A.dtype).kind == "c"

    def draw(size: int, is_complex: bool) -> Array:
        return rng.standard_normal(size) + 1j * rng.standard_normal(size) if is_complex else rng.standard_normal(size)

    errors = []
    for _ in range(_ADJOINT_TRIALS):
        x, y = draw(A.shape[1], complex_data and not real_unknowns), draw(A.shape[0], complex_data)
        forward, backward = checked_product(A, x), checked_product(A, y, transposed=True)
        mismatch = complex(np.vdot(y, forward)) - complex(np.vdot(backward, x))
        errors.append(
            abs(mismatch.real if real_unknowns else mismatch) / (column_norms(np.r_[forward, backward]) + TINY)
        )
    return float(max(errors))


def require_adjoint(A: Any, name: str = "A") -> None:
    if not isinstance(A, Convolution | Kronecker) and (error := adjoint_error(A)) > _ADJOINT_TOLERANCE:
        raise ValueError(
            f"the rmatvec of {name} is not the adjoint of its matvec: <Ax, y> and <x, A'y> differ by {error:.1e} "
            "relative"
        )
