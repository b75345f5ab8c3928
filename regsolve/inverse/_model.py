"""The caller's A, b and options, validated and stripped of their labels."""

import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np

from regsolve import _checks as checks
from regsolve._labels import align, attach, labels_of
from regsolve._types import Array, Labelled
from regsolve.inverse._noise import Noise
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
    """Right-hand sides as given (`raw`), and centred, whitened and divided by a `size` to be near 1 (`B`)."""

    raw: Any
    B: Any
    size: Array
    layout: Layout


@dataclass(frozen=True)
class Model:
    """Everything but b and the choice of parameter."""

    A: Any
    noise: Noise
    regularizer: Regularizer
    center: Array | None
    exact: bool
    rows: Any
    unknowns: Any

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
        A = checks.matrix("A", A, convert=False)
        m, n = A.shape
        grid = parse_shape(shape, n)
        penalty = align("penalty", penalty, unknowns, "the columns of A", axis=1)
        smoothing = align("smoothing", smoothing, unknowns, "the columns of A")
        if center is not None:
            center = _parse_center(align("center", center, unknowns, "the columns of A"), grid)
        return cls(
            A, Noise.parse(sigma, m, rows), Regularizer.parse(penalty, smoothing, grid), center, exact, rows, unknowns
        )

    def data(self, b: Any) -> Data:
        m = self.A.shape[0]
        b = align("b", b, self.rows, "the rows of A")
        raw = checks.numeric("b", b)
        if raw.size == 0:
            raise ValueError(f"b is empty (shape {raw.shape})")
        if raw.ndim not in (1, 2) or len(raw) != m:
            raise ValueError(f"b has shape {raw.shape}, but A has {m} rows: b needs the shape ({m},) or ({m}, k)")
        checks.require_finite("b", raw, source=b)
        rows = labels_of(b, 0) if self.rows is None else self.rows
        layout = Layout(self.regularizer.shape, (m,), raw.ndim == 1, self.unknowns, rows, labels_of(b, 1))
        raw = np.array(checks.floating(raw).reshape(m, -1), order="C")
        B = self.noise.whiten(raw if self.center is None else raw - self.apply(self.center))
        size = column_scales(B)
        return Data(raw, B / size, size, layout)

    def apply(self, X: Array) -> Array:
        return product(self.A, X)


def parse_shape(shape: Any, n: int) -> tuple[int, ...]:
    if shape is None:
        return (n,)
    sizes = tuple(
        checks.count("each size in shape", size, least=1)
        for size in ([shape] if isinstance(shape, numbers.Number | str) else shape)
    )
    if not sizes or np.prod(sizes) != n:
        raise ValueError(f"shape={sizes} holds {int(np.prod(sizes))} points, but there are {n} unknowns")
    return sizes


def _parse_center(center: Any, grid: tuple[int, ...]) -> Array:
    values, n = checks.numeric("center", center), int(np.prod(grid))
    if values.shape not in ((), (n,), (n, 1), grid):
        raise ValueError(f"center has shape {values.shape}; give a scalar or one value for each of the {n} unknowns")
    checks.require_finite("center", values)
    return np.broadcast_to(checks.floating(values).reshape(-1, 1), (n, 1)).copy()
