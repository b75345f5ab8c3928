"""The one transformation from any penalty or smoothing to plain Tikhonov form (Eldén).

With x = Sw + Nz and AN = QR, the unpenalized z fits whatever of the data lies along Q. That leaves

    min ‖(I − QQ')(ASw − b)‖² + lam²‖w‖²,    x = (S − NR⁻¹Q'AS) w + NR⁻¹Q'b,

which has one observation fewer for each column of N.
"""

from dataclasses import dataclass

import numpy as np

from regsolve._types import Array
from regsolve.inverse._prior import SHARED_NULL_VECTOR, Prior
from regsolve.linalg._svd import adjoint, column_norms, rank_tolerance, svd


@dataclass(frozen=True)
class StandardForm:
    """`matrix` acts on w, and x = T w + F Q'b. `T` is None for the identity; `floor` is the rounding in `matrix`."""

    matrix: Array
    T: Array | None
    F: Array
    Q: Array
    floor: float = 0.0

    @classmethod
    def of(cls, A: Array, prior: Prior | None) -> "StandardForm":
        m, n = A.shape
        if prior is None:
            return cls(A, None, np.zeros((n, 0)), np.zeros((m, 0)))
        AS = A @ prior.S
        if prior.N.size == 0:
            return cls(AS, prior.S, prior.N, np.zeros((m, 0)))
        Q, s, Vh = svd(A @ prior.N)
        if len(s) < prior.N.shape[1] or s[-1] <= 10 * rank_tolerance(A.shape) * column_norms(A).max():
            raise ValueError(SHARED_NULL_VECTOR)
        F = prior.N @ (adjoint(Vh) / s)
        along = adjoint(Q) @ AS
        floor = rank_tolerance(A.shape) * float(column_norms(along).max(initial=0))
        return cls(AS - Q @ along, prior.S - F @ along, F, Q, floor)

    def split(self, B: Array) -> tuple[Array, Array | None]:
        """What is left of B for w to explain, and the part of x that explains the other."""
        if self.Q.size == 0:
            return B, None
        along = adjoint(self.Q) @ B
        return B - self.Q @ along, self.F @ along
