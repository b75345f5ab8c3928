"""The choice among the solvers of the Newton system."""

import scipy.sparse as sp

from regsolve._types import Array
from regsolve.optimize.kkt._full_lu import FullLU
from regsolve.optimize.kkt._normal_cholesky import NormalCholesky
from regsolve.optimize.kkt._sparse_ldl import SparseLDL
from regsolve.optimize.kkt._symmetric_ldl import SymmetricLDL
from regsolve.optimize.kkt._system import Blocks, KKTSolver

SOLVERS: dict[str, type[KKTSolver]] = {cls.name: cls for cls in (FullLU, SymmetricLDL, NormalCholesky, SparseLDL)}


def factored(name: str, blocks: Blocks, s: Array, z: Array, rho: float, delta: float) -> KKTSolver | None:
    """Return the solver of that name, or "auto", holding its first factors. None means that they do not exist."""
    if name == "auto":
        return sparse_or_dense(NormalCholesky, blocks, s, z, rho, delta)
    solver = SOLVERS[name](blocks)
    return solver if solver.factor(s, z, rho, delta) else None


def sparse_or_dense(
    dense: type[KKTSolver], blocks: Blocks, s: Array, z: Array, rho: float, delta: float
) -> KKTSolver | None:
    """Factor with the sparse solver if the blocks are sparse and do not fill in, and otherwise with `dense`."""
    if sp.issparse(blocks.P):
        sparse = SparseLDL(blocks)
        if sparse.factor(s, z, rho, delta) and not sparse.fills_in():
            return sparse
    solver = dense(blocks)
    return solver if solver.factor(s, z, rho, delta) else None
