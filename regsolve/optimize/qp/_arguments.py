"""The arguments of `solve_qp` and `prepare_qp`: matched by label, validated, and stacked into one program."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from regsolve import _checks as checks
from regsolve._labels import align, attach, in_memory, labels_of
from regsolve.optimize._quadratic_form import symmetric
from regsolve.optimize._result import Names, Result
from regsolve.optimize.kkt._storage import dense_if_small
from regsolve.optimize.qp._problem import QP


@dataclass(frozen=True, kw_only=True)
class Labels:
    """The pandas labels of the variables and of the rows of G and A. Each is None where positions count."""

    variables: Any = None
    inequalities: Any = None
    equalities: Any = None
    #: The argument that the labels of the variables were taken from.
    owner: str = "q"
    #: Whether x is returned with them: if they come from the objective or a table, and not just a bound or one row.
    on_result: bool = False

    @classmethod
    def of(cls, P: Any, q: Any, G: Any, h: Any, A: Any, b: Any, lb: Any, ub: Any) -> "Labels":
        main = {"q": labels_of(q, 0), "P": labels_of(P, 1), "G": labels_of(G, 1), "A": labels_of(A, 1)}
        others = {name: labels_of(value, 0) for name, value in (("G", G), ("A", A), ("lb", lb), ("ub", ub))}
        candidates = [(name, found) for name, found in (*main.items(), *others.items()) if found is not None]
        owner, variables = candidates[0] if candidates else ("q", None)
        return cls(
            variables=variables,
            inequalities=_row_labels(G, h),
            equalities=_row_labels(A, b),
            owner=owner,
            on_result=any(found is not None for found in main.values()),
        )

    def along_variables(self, name: str, value: Any, axis: int = 0) -> Any:
        return align(name, value, self.variables, self.owner, axis)

    def attached(self, result: Result) -> Result:
        return replace(result, x=attach(result.x, self.variables, name="x")) if self.on_result else result

    def names(self, qp: QP) -> Names:
        return Names(
            variables=_names(self.variables, "x", len(qp.q)),
            inequalities=_names(self.inequalities, "G", len(qp.d) - qp.equalities),
            equalities=_names(self.equalities, "A", qp.equalities),
        )


_UNLABELLED = Labels()


def parse(P: Any, q: Any, G: Any, h: Any, A: Any, b: Any, lb: Any, ub: Any) -> tuple[QP, Labels]:
    """Return the program that the caller stated, and its labels. Its convexity is yet to be checked."""
    P, q, G, h, A, b, lb, ub = given = [in_memory(value) for value in (P, q, G, h, A, b, lb, ub)]
    if not any(map(checks.is_pandas, given)):
        return validated(*given), _UNLABELLED
    labels = Labels.of(*given)
    match = labels.along_variables
    qp = validated(
        match("P", match("P", P), axis=1),
        q,
        match("G", G, axis=1),
        align("h", h, labels.inequalities, "the rows of G"),
        match("A", A, axis=1),
        align("b", b, labels.equalities, "the rows of A"),
        match("lb", lb),
        match("ub", ub),
    )
    return replace(qp, names=labels.names(qp)), labels


def validated(P: Any, q: Any, G: Any, h: Any, A: Any, b: Any, lb: Any, ub: Any, names: Names | None = None) -> QP:
    """Return the program for arguments that are matched by position."""
    q = checks.vector("q", q)
    n, (P, G, A) = len(q), map(dense_if_small, (P, G, A))
    P = None if P is None else symmetric("P", P, n)
    G, h = checks.constraint_pair("G", G, "h", h, n, infinite_ok=True)
    A, b = checks.constraint_pair("A", A, "b", b, n)
    return QP.stacked(P, q, G, h, A, b, checks.bound("lb", lb, n, -np.inf), checks.bound("ub", ub, n, np.inf), names)


def with_vectors(qp: QP, labels: Labels, q: Any, h: Any, b: Any, lb: Any, ub: Any) -> QP:
    """Return the program with those of its vectors replaced that are not None."""
    n, p, d = len(qp.q), qp.equalities, qp.d.copy()
    if h is not None:
        h = align("h", h, labels.inequalities, "the rows of G")
        d[p:] = checks.vector("h", h, len(d) - p, infinite_ok=True)
        if d.min(initial=0) == -np.inf:
            raise ValueError(f"h[{d[p:].argmin()}] is -inf, which nothing satisfies")
    if b is not None:
        d[:p] = checks.vector("b", align("b", b, labels.equalities, "the rows of A"), p)
    return replace(
        qp,
        q=qp.q if q is None else checks.vector("q", labels.along_variables("q", q), n),
        d=d,
        lb=qp.lb if lb is None else checks.bound("lb", labels.along_variables("lb", lb), n, -np.inf),
        ub=qp.ub if ub is None else checks.bound("ub", labels.along_variables("ub", ub), n, np.inf),
    )


def _row_labels(M: Any, right_side: Any) -> Any:
    """Return the index of a table of constraints, or else that of their right side, or else the name of one row."""
    if checks.is_pandas(M) and M.ndim == 2:
        return M.index
    if checks.is_pandas(M) and M.name is not None and not checks.is_pandas(right_side):
        import pandas as pd

        return pd.Index([M.name])
    return labels_of(right_side, 0) if np.ndim(right_side) == 1 else None


def _names(labels: Any, symbol: str, count: int) -> list[str]:
    """Name by the labels. One that is only a number gets the symbol before it, as a position does."""
    entries = range(count) if labels is None else labels.tolist()
    return [f"{symbol}[{entry}]" if isinstance(entry, int | float) else str(entry) for entry in entries]
