"""The caller's `sigma`, as the transformation that makes the noise white."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg

from regsolve import _checks as checks
from regsolve._labels import align
from regsolve._types import Array
from regsolve.linalg._svd import adjoint

#: A covariance assembled in floating point is symmetric to about this, relative to its diagonal.
_SYMMETRY = 1e-8


@dataclass(frozen=True)
class Noise:
    """One standard deviation or one for each row (`scale`), a covariance's Cholesky factor (`root`), or neither."""

    scale: Array | None = None
    root: Array | None = None

    @classmethod
    def parse(cls, sigma: Any, rows: int, labels: Any, grid: tuple[int, ...] | None = None) -> "Noise":
        if sigma is None:
            return cls()
        for axis in (0, 1):
            sigma = align("sigma", sigma, labels, "the rows of A", axis)
        values = checks.numeric("sigma", sigma)
        if values.shape == (rows, rows) and rows > 1:
            return cls(root=_cholesky(checks.matrix("sigma", values)))
        if values.shape not in ((), (rows,), (rows, 1), grid):
            raise ValueError(
                f"sigma has shape {values.shape}; give a scalar, {rows} standard deviations, "
                f"or a {rows} × {rows} covariance"
            )
        scale = checks.vector("sigma", values.ravel()).copy()
        if scale.min() <= 0:
            where = f"[{scale.argmin()}]" if values.ndim else ""
            raise ValueError(f"sigma{where} is {scale.min():g}; a standard deviation must be positive")
        return cls(scale[:1] if np.ptp(scale) == 0 else scale)

    @property
    def given(self) -> bool:
        return self.scale is not None or self.root is not None

    @property
    def uniform(self) -> float | None:
        """The one standard deviation of all rows, if there is one."""
        if self.root is not None or (self.scale is not None and len(self.scale) > 1):
            return None
        return 1.0 if self.scale is None else float(self.scale[0])

    def whiten(self, B: Array, *, transposed: bool = False) -> Array:
        if self.root is not None:
            return scipy.linalg.solve_triangular(self.root, B, lower=True, trans=2 * transposed, check_finite=False)
        return B if self.scale is None else B / self.scale[:, None]


def _cholesky(C: Array) -> Array:
    size = np.sqrt(abs(np.diag(C)))
    if np.any(abs(C - adjoint(C)) > _SYMMETRY * np.outer(size, size)):
        raise ValueError("sigma is a matrix, and so a covariance, but it is not symmetric")
    try:
        return np.linalg.cholesky(C)
    except np.linalg.LinAlgError:
        raise ValueError(
            "sigma is a covariance that is not positive definite; add a small multiple of the identity, "
            "or drop the rows that others determine"
        ) from None
