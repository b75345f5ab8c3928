"""Linear and quadratic programs from MPS and QPS files."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy.sparse import csc_array

from regsolve._errors import emit
from regsolve.io._mps_parser import Model, parse
from regsolve.io._source import FilePath
from regsolve.optimize._result import Names, Result
from regsolve.optimize.qp._solve_qp import solve_named_qp


@dataclass(frozen=True, eq=False, repr=False)
class QuadraticProgram:
    """Minimize, or maximize, x'Px/2 + q'x + constant subject to Gx <= h, Ax = b and lb <= x <= ub.

    Attributes
    ----------
    name : str
        The name given in the file.
    P, G, A : scipy.sparse.csc_array or None
        `P` has both triangles, and is None for a linear program. `G` and `A` are None if they have no rows.
    q, h, b, lb, ub : ndarray
        `h` and `b` are None with their matrices. An absent bound is infinite.
    constant : float
    maximize : bool
        The sense. `P`, `q` and `constant` have the file's signs in either case.
    variables, inequalities, equalities : tuple of str
        The names of the variables, the rows of `G` and the rows of `A`. A row with a range gives two rows of `G`,
        ``"name (upper)"`` and ``"name (lower)"``.
    """

    name: str
    P: csc_array | None
    q: np.ndarray
    G: csc_array | None
    h: np.ndarray | None
    A: csc_array | None
    b: np.ndarray | None
    lb: np.ndarray
    ub: np.ndarray
    constant: float
    maximize: bool
    variables: tuple[str, ...]
    inequalities: tuple[str, ...]
    equalities: tuple[str, ...]

    def __repr__(self) -> str:
        return (
            f"QuadraticProgram({self.name!r}, {'maximize' if self.maximize else 'minimize'} "
            f"{'linear' if self.P is None else 'quadratic'}, variables={len(self.variables)}, "
            f"inequalities={len(self.inequalities)}, equalities={len(self.equalities)})"
        )

    def solve(self, **options: Any) -> Result:
        """Solve with the options of `solve_qp`.

        ``fun`` is the file's objective, constant included. A maximization is solved by minimizing its negative, and
        the multipliers and history are those of that problem.
        """
        sign = -1.0 if self.maximize else 1.0
        P = None if self.P is None else sign * self.P
        names = Names(variables=self.variables, inequalities=self.inequalities, equalities=self.equalities)
        result = solve_named_qp(
            P, sign * self.q, self.G, self.h, self.A, self.b, self.lb, self.ub, names=names, **options
        )
        return replace(result, fun=sign * result.fun + self.constant)


def read_mps(path: FilePath) -> QuadraticProgram:
    """Read a linear or quadratic program from an MPS or QPS file.

    Parameters
    ----------
    path : str or path-like
        A file in fixed or free form, which may be compressed with gzip.

    Returns
    -------
    QuadraticProgram
        The matrices and names, with a ``solve`` method.

    Raises
    ------
    ValueError
        With the line and the cause, if the file is malformed or has integer variables or quadratic constraints.
    """
    model = parse(Path(path))
    emit(f"{path}: {message}" for message in model.warnings)
    n = len(model.columns)
    position = {row: i for i, row in enumerate(model.rows)}
    M = _sparse({(position[row], j): value for (row, j), value in model.entries.items()}, (len(position), n))

    # Each constraint is a name, a row of M, a sign, and a right-hand side.
    inequalities: list[tuple[str, int, float, float]] = []
    equalities: list[tuple[str, int, float, float]] = []
    for row, i in position.items():
        lower, upper = _interval(model, row)
        if lower == upper:
            equalities.append((row, i, 1.0, upper))
            continue
        if upper < math.inf:
            inequalities.append((f"{row} (upper)" if lower > -math.inf else row, i, 1.0, upper))
        if lower > -math.inf:
            inequalities.append((f"{row} (lower)" if upper < math.inf else row, i, -1.0, 0.0 - lower))
    G, h = _select(M, inequalities)
    A, b = _select(M, equalities)

    objective = model.objective or ""
    P = _sparse(model.quadratic, (n, n))
    return QuadraticProgram(
        name=model.name,
        P=P if P.nnz else None,
        q=np.array([model.entries.get((objective, j), 0.0) for j in range(n)]),
        G=G,
        h=h,
        A=A,
        b=b,
        lb=np.array([model.lower.get(j, 0.0) for j in range(n)]),
        ub=np.array([model.upper.get(j, math.inf) for j in range(n)]),
        constant=0.0 - model.rhs.get(objective, 0.0),
        maximize=model.maximize,
        variables=tuple(model.columns),
        inequalities=tuple(name for name, *_ in inequalities),
        equalities=tuple(name for name, *_ in equalities),
    )


def _interval(model: Model, row: str) -> tuple[float, float]:
    """Return the least and the greatest value that a row may take, given its type, right-hand side and range."""
    kind, rhs = model.rows[row], model.rhs.get(row, 0.0)
    if kind == "N" or math.isinf(rhs):
        return -math.inf, math.inf
    span = model.ranges.get(row, 0.0 if kind == "E" else math.inf)
    return (rhs - abs(span), rhs) if kind == "L" or (kind == "E" and span < 0) else (rhs, rhs + abs(span))


def _sparse(entries: dict[tuple[int, int], float], shape: tuple[int, int]) -> csc_array:
    i, j = np.array(list(entries), dtype=np.int32).reshape(-1, 2).T
    matrix = csc_array((list(entries.values()), (i, j)), shape=shape, dtype=float)
    matrix.eliminate_zeros()
    return matrix


def _select(M: csc_array, rows: list[tuple[str, int, float, float]]) -> tuple[csc_array | None, np.ndarray | None]:
    if not rows:
        return None, None
    selection = _sparse({(k, i): sign for k, (_, i, sign, _) in enumerate(rows)}, (len(rows), M.shape[0]))
    return (selection @ M).sorted_indices(), np.array([rhs for *_, rhs in rows])
