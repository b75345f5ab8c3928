"""The caller's A, b and options, validated and stripped of their labels."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from regsolve import _checks as checks
from regsolve._labels import align, attach, labels_of
from regsolve._types import Array, Labelled
from regsolve.inverse._noise import Noise
from regsolve.inverse._operators import apply, grids_of, is_operator, require_adjoint
from regsolve.inverse._prior import Regularizer
from regsolve.linalg._svd import column_scales
from regsolve.linalg._tall import product


@dataclass(frozen=True)
class Layout:
    """The shapes and labels that results are handed back in."""

    x_shape: tuple[int, ...]
    b_shape: tuple[int, ...]
    single: bool
    unknowns: Any = None
    rows: Any = None
    sides: Any = None

    def like_x(self, X: Array, name: str = "x") -> Labelled:
        return self._restore(X, self.x_shape, self.unknowns, name)

    def like_b(self, B: Array, name: str) -> Labelled:
        return self._restore(B, self.b_shape, self.rows, name)

    def _restore(self, M: Array, shape: tuple[int, ...], labels: Any, name: str) -> Labelled:
        if labels is not None:
            shape = (len(labels),)
        shaped = M.reshape(shape if self.single else (*shape, -1))
        return attach(shaped, labels, self.sides, name) if len(shape) == 1 else shaped

    def per_side(self, values: Array, name: str) -> Labelled:
        return values[0].item() if self.single else attach(values, self.sides, name=name)


@dataclass(frozen=True)
class Data:
    """Right-hand sides as given (`raw`), and centred, whitened and divided by a `size` to be near 1 (`B`).

    If `is_reduced`, the rows are those of a triangular factor and not the caller's.
    """

    raw: Array
    B: Array
    size: Array
    layout: Layout
    is_reduced: bool = False


@dataclass(frozen=True)
class Model:
    """Everything but b and the choice of parameter. A is an array, a CSR matrix, an operator or a Dask array."""

    A: Any
    observations: float
    noise: Noise
    regularizer: Regularizer
    center: Array | None
    exact: bool
    rows: Any
    unknowns: Any
    constrained: bool = False
    progress: bool = False

    @classmethod
    def parse(
        cls,
        A: Any,
        *,
        sigma: Any = None,
        penalty: Any = None,
        smoothing: Any = None,
        shape: Any = None,
        center: Any = None,
        svd: Any = "auto",
    ) -> "Model":
        exact = checks.choice("svd", svd, ("auto", "full")) == "full"
        rows, unknowns = labels_of(A, 0), labels_of(A, 1)
        A = _parse_matrix(A)
        (m, n), (b_grid, x_grid) = A.shape, grids_of(A)
        grid = (x_grid or (n,)) if shape is None else checks.shape("shape", shape)
        if not grid or math.prod(grid) != n or x_grid not in (None, grid):
            fault = f"there are {n} unknowns" if x_grid is None else f"the operator's grid is {x_grid}"
            raise ValueError(f"shape={grid} holds {math.prod(grid)} points, but {fault}")
        penalty = align("penalty", penalty, unknowns, "the columns of A", axis=1)
        smoothing = align("smoothing", smoothing, unknowns, "the columns of A")
        if center is not None:
            center = _parse_center(align("center", center, unknowns, "the columns of A"), grid)
        noise, regularizer = Noise.parse(sigma, m, rows, b_grid), Regularizer.parse(penalty, smoothing, grid)
        return cls(A, m, noise, regularizer, center, exact, rows, unknowns)

    def data(self, b: Any) -> Data:
        m, grid = self.A.shape[0], grids_of(self.A)[0]
        b = align("b", b, self.rows, "the rows of A")
        raw = checks.numeric("b", b)
        on_grid = grid is not None and raw.shape[: len(grid)] == grid and raw.ndim <= len(grid) + 1
        b_shape = grid if grid and on_grid else (m,)
        if not on_grid:
            require_sides(raw.shape, m, grid)
        checks.require_finite("b", raw, source=b)
        rows = labels_of(b, 0) if self.rows is None and len(b_shape) == 1 else self.rows
        single = raw.ndim == len(b_shape)
        layout = Layout(
            self.regularizer.shape, b_shape, single, self.unknowns, rows, None if single else labels_of(b, 1)
        )
        raw = np.array(checks.floating(raw).reshape(m, -1), order="C")
        B = self.noise.whiten(raw if self.center is None else raw - self.apply(self.center))
        size = column_scales(B)
        return Data(raw, B / size, size, layout)

    def apply(self, X: Array) -> Array:
        return np.column_stack([apply(self.A, x) for x in X.T]) if is_operator(self.A) else product(self.A, X)

    def dense(self) -> Array:
        """A as an array in double precision."""
        if is_operator(self.A):
            n = self.A.shape[1]
            return np.column_stack([apply(self.A, np.eye(1, n, j)[0]) for j in range(n)])
        return checks.floating(checks.densify("A", self.A))


def require_sides(shape: tuple[int, ...], m: int, grid: tuple[int, ...] | None = None) -> None:
    if 0 in shape:
        raise ValueError(f"b is empty (shape {shape})")
    if len(shape) not in (1, 2) or shape[0] != m:
        own = f"{grid}, " if grid and len(grid) > 1 else ""
        raise ValueError(f"b has shape {shape}, but A has {m} rows: b needs the shape {own}({m},) or ({m}, k)")


def _parse_matrix(A: Any) -> Any:
    if is_operator(A):
        require_adjoint(A)
        return A
    if not checks.is_dask(A):
        return checks.matrix("A", A, convert=False)
    if A.ndim != 2:
        raise ValueError(f"A must be a matrix, but has shape {A.shape}")
    return checks.lazy("A", A)


def _parse_center(center: Any, grid: tuple[int, ...]) -> Array:
    values, n = checks.numeric("center", center), int(np.prod(grid))
    if values.shape not in ((), (n,), (n, 1), grid):
        raise ValueError(f"center has shape {values.shape}; give a scalar or one value for each of the {n} unknowns")
    checks.require_finite("center", values)
    return np.broadcast_to(checks.floating(values).reshape(-1, 1), (n, 1)).copy()
