"""Bounds and linear constraints in the forms that callers write them, sorted into Ax = b, Gx ≤ h and lb ≤ x ≤ ub."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, ValuesView
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.sparse as sp

from regsolve import _checks as checks
from regsolve._labels import align
from regsolve._types import Array, Matrix
from regsolve.optimize._result import Names


class Comparison(ABC):
    """A constraint that was written as a comparison, such as ``Linear(a) <= 1``."""

    @abstractmethod
    def as_linear(self) -> tuple[Any, float, float] | None:
        """Return a, low and high of low ≤ a'x ≤ high, or None if the constraint is not linear."""

    @abstractmethod
    def in_order(self, labels: Any) -> "Comparison":
        """Return the constraint with its variables in the order of `labels`, if it has the same labels."""


@dataclass(frozen=True, kw_only=True)
class Limits:
    """The limits low ≤ v ≤ high on a vector v, sorted into v[equal] = targets and sign·v[rows] ≤ limits."""

    equal: Array
    targets: Array
    equality_names: list[str]
    rows: Array
    sign: Array
    limits: Array
    inequality_names: list[str]

    @classmethod
    def parse(cls, name: str, low: Any, high: Any, size: int) -> "Limits":
        low, high = checks.bound(f"{name}.lb", low, size, -np.inf), checks.bound(f"{name}.ub", high, size, np.inf)
        equal = np.flatnonzero(low == high)
        upper, lower = (np.flatnonzero(np.isfinite(side) & (low != high)) for side in (high, low))
        two_sided = np.isfinite(low) & np.isfinite(high)

        def names(rows: Array, side: str) -> list[str]:
            return [(name if size == 1 else f"{name}[{i}]") + (side if two_sided[i] else "") for i in rows]

        return cls(
            equal=equal,
            targets=high[equal],
            equality_names=names(equal, ""),
            rows=np.concatenate([upper, lower]),
            sign=np.repeat([1.0, -1.0], [len(upper), len(lower)]),
            limits=np.concatenate([high[upper], -low[lower]]),
            inequality_names=names(upper, " (upper)") + names(lower, " (lower)"),
        )


@dataclass
class LinearConstraints:
    """Ax = b and Gx ≤ h on `n` variables, collected a block of rows at a time, with a name for each row."""

    n: int
    equalities: list[tuple[Matrix, Array]] = field(default_factory=list)
    inequalities: list[tuple[Matrix, Array]] = field(default_factory=list)
    equality_names: list[str] = field(default_factory=list)
    inequality_names: list[str] = field(default_factory=list)

    @classmethod
    def parse(cls, constraints: Any, n: int, labels: Any = None) -> "LinearConstraints":
        """Read constraints that must all be linear, on variables that may have `labels`."""
        found = cls(n)
        for name, constraint in named(constraints, labels):
            if (linear := linear_form(name, constraint, n)) is None:
                raise TypeError(f"{name} must be a scipy LinearConstraint, not {constraint!r:.40}")
            found.add(*linear)
        return found

    def add(self, M: Matrix, limits: Limits) -> None:
        """Add the limits on Mx."""
        self.add_equalities(M[limits.equal], limits.targets, limits.equality_names)
        rows, sign = M[limits.rows], limits.sign[:, None]
        self.inequalities.append((rows.multiply(sign) if sp.issparse(M) else rows * sign, limits.limits))
        self.inequality_names += limits.inequality_names

    def add_equalities(self, A: Matrix, b: Array, names: list[str]) -> None:
        self.equalities.append((A, b))
        self.equality_names += names

    def blocks(self) -> tuple[Matrix, Array, Matrix, Array]:
        """Return G, h, A and b."""

        def joined(parts: list[tuple[Matrix, Array]]) -> tuple[Matrix, Array]:
            return stack([M for M, _ in parts], self.n), np.concatenate([np.zeros(0), *(v for _, v in parts)])

        return *joined(self.inequalities), *joined(self.equalities)

    def names(self, labels: Any = None) -> Names:
        """Return the names for messages, in which the variables go by their `labels` if they have any."""
        variables = [f"x[{j}]" for j in range(self.n)] if labels is None else [str(label) for label in labels]
        return Names(variables=variables, inequalities=self.inequality_names, equalities=self.equality_names)


def linear_form(name: str, constraint: Any, n: int) -> tuple[Matrix, Limits] | None:
    """Return M and the limits on Mx, or None unless the constraint is linear by its type."""
    if checks.instance_of(constraint, "scipy.optimize", "LinearConstraint"):
        M = checks.real_matrix(f"{name}.A", constraint.A, n)
        return M, Limits.parse(name, constraint.lb, constraint.ub, M.shape[0])
    if isinstance(constraint, Comparison) and (linear := constraint.as_linear()) is not None:
        a, low, high = linear
        return checks.real_matrix(name, a, n), Limits.parse(name, low, high, 1)
    return None


def named(constraints: Any, labels: Any = None) -> list[tuple[str, Any]]:
    """Return each constraint with its name, which is its key in a mapping, or else tells its position.

    Comparisons are put in the order of `labels`.
    """
    if constraints is None:
        return []
    if isinstance(constraints, Mapping) and not is_scipy_dict(constraints):
        pairs = [(str(name), constraint) for name, constraint in constraints.items()]
    else:
        is_many = isinstance(constraints, list | tuple | np.ndarray | Iterator | ValuesView)
        pairs = [(f"constraints[{k}]", each) for k, each in enumerate(constraints if is_many else [constraints])]
    return [(name, each.in_order(labels) if isinstance(each, Comparison) else each) for name, each in pairs]


def is_scipy_dict(value: Any) -> bool:
    """Say whether `value` is one constraint as SLSQP takes it, rather than a mapping from names to constraints."""
    return isinstance(value, Mapping) and (isinstance(value.get("type"), str) or callable(value.get("fun")))


def stack(blocks: list[Matrix], columns: int) -> Matrix:
    """Stack blocks of rows. The result is sparse if any block is."""
    if any(map(sp.issparse, blocks)):
        return sp.csr_array(sp.vstack([sp.csr_array(block) for block in blocks]))
    return np.concatenate([np.zeros((0, columns)), *blocks])


def parse_bounds(
    bounds: Any, n: int, *, pairs_first: bool = True, labels: Any = None, owner: str = "x0"
) -> tuple[Array, Array]:
    """Return lb and ub, from scipy's `Bounds`, a (low, high) pair for each variable, or one (lb, ub) for all.

    `pairs_first` is explained at `_are_pairs`. A Series is matched to `labels`, which are those of `owner`.
    """
    if bounds is None:
        lb = ub = None
    elif checks.instance_of(bounds, "scipy.optimize", "Bounds"):
        lb, ub = bounds.lb, bounds.ub
    elif not isinstance(bounds, list | tuple | np.ndarray):
        raise TypeError(f"bounds must be (lb, ub), a pair for each variable, or a scipy Bounds, not {bounds!r:.40}")
    elif _are_pairs(bounds, n, pairs_first):
        lb, ub = zip(*bounds, strict=True)
    elif len(bounds) == 2:
        lb, ub = (side if _is_numbered(side, labels) else align("bounds", side, labels, owner) for side in bounds)
    else:
        raise ValueError(f"bounds has {len(bounds)} entries; give (lb, ub), or a pair for each of the {n} variables")
    return checks.bound("the lower bound", lb, n, -np.inf), checks.bound("the upper bound", ub, n, np.inf)


def _is_numbered(side: Any, labels: Any) -> bool:
    """Say whether a Series has only pandas' default index where the variables have names, so that positions count."""
    if labels is None or not checks.is_pandas(side):
        return False
    return checks.instance_of(side.index, "pandas", "RangeIndex") and not side.index.isin(labels).any()


def _are_pairs(bounds: Any, n: int, pairs_first: bool) -> bool:
    """Say whether `bounds` is a pair for each variable. For two variables that looks just like (lb, ub).

    A list of tuples is then pairs. A tuple of arrays is (lb, ub), and so is one of lists unless `pairs_first`. In all
    other cases the reading that leaves each variable room wins. If both do, `pairs_first` decides for pairs, and
    without it that is an error.
    """
    could_be = len(bounds) == n and all(np.ndim(pair) == 1 and len(pair) == 2 for pair in bounds)
    if n != 2 or not could_be:
        return could_be
    (a, b), (c, d) = bounds
    is_tuple, holds_tuples = isinstance(bounds, tuple), isinstance(bounds[0], tuple)
    if holds_tuples and not is_tuple:
        return True
    holds_arrays = any(isinstance(side, np.ndarray) or checks.is_pandas(side) for side in bounds)
    if is_tuple and (holds_arrays or not (holds_tuples or pairs_first)):
        return False

    def leave_room(*intervals: tuple[Any, Any]) -> bool:
        return all(low is None or high is None or low < high for low, high in intervals)

    as_pairs, as_sides = leave_room((a, b), (c, d)), leave_room((a, c), (b, d))
    if as_pairs and as_sides and b != c and not pairs_first:
        raise ValueError(
            "bounds for two variables can be read as (lb, ub) or as two pairs; give scipy's Bounds(lb, ub)"
        )
    return as_pairs or not as_sides or (pairs_first and is_tuple == holds_tuples)
