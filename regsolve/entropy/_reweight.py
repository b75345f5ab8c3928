"""`reweight`: KL minimization for the rows of a table."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from regsolve import _checks as checks
from regsolve._errors import emit
from regsolve._labels import align
from regsolve._types import Array
from regsolve.entropy._minimize_kl import KL_RTOL, KLResult, solve_kl
from regsolve.entropy._outcomes import Outcomes
from regsolve.optimize._monitor import Monitor
from regsolve.optimize._result import Status
from regsolve.optimize.convex._functions import DIVERGENCES

if TYPE_CHECKING:
    import pandas as pd

#: Margins given as counts must add up to the same total to within this share of it.
_SAME_TOTAL = 1e-9
#: Past this many numbers, the indicator rows of categories are stored sparse.
_DENSE_ENTRIES = 2**25


@dataclass(frozen=True, repr=False, eq=False)
class Reweighting:
    """The result of `reweight`.

    Attributes
    ----------
    weights
        On the frame's index. They sum to the population if counts were given, and otherwise to what the design weights
        do. They are NaN if the targets cannot be met.
    table
        For each column and category: `before`, `target` (or `low` and `high`) and `after`, in the target's own terms.
    status, success, message, effective_sample_size, warnings
        As in `result`, the `KLResult` for the normalized weights.
    """

    weights: "pd.Series"
    table: "pd.DataFrame"
    status: Status
    success: bool
    message: str
    effective_sample_size: float
    warnings: tuple[str, ...]
    result: KLResult

    def __repr__(self) -> str:
        return f"Reweighting(status='{self.status}', effective_sample_size={self.effective_sample_size:.1f})"


class _Target(NamedTuple):
    """`values` has a number for each row, or for a category the positions of its rows."""

    column: Hashable
    category: Any
    values: Array
    low: float
    high: float
    is_count: bool = False

    @property
    def name(self) -> str:
        return f"mean of {self.column}" if self.category is None else f"{self.column} = {self.category}"


def reweight(
    frame: "pd.DataFrame",
    targets: Mapping[Any, Any],
    *,
    weights: Any = None,
    bounds: Any = None,
    divergence: str = "entropy",
) -> Reweighting:
    """Weights for the rows of `frame` that meet the targets and stay as close as they can to the design weights.

    Parameters
    ----------
    frame : DataFrame
    targets : mapping from column names
        To a mean, or to a mapping from categories to shares or counts. Any of those may be a range ``(low, high)``,
        with None for an open end. A column's values are counts if one of them exceeds 1. The population is then the
        sum of a margin that lists all its categories, or else that of the design weights.
    weights : column name, Series or array_like, optional
        The design weights; equal by default.
    bounds : (low, high), optional
        Limits on the ratio of each weight to its design weight or, without those, to the mean weight.
    divergence : {"entropy", "likelihood"}
        Raking and entropy balancing, or empirical likelihood.

    Returns
    -------
    Reweighting

    Examples
    --------
    >>> import pandas as pd
    >>> sample = pd.DataFrame({"sex": ["f", "m", "m", "m"], "age": [30, 20, 40, 60]})
    >>> reweight(sample, {"sex": {"f": 50, "m": 50}, "age": (None, 40)}).weights.round(2).tolist()
    [50.0, 16.67, 16.67, 16.67]
    """
    import pandas as pd

    entropy = checks.choice("divergence", divergence, DIVERGENCES) == "entropy"
    if not isinstance(frame, pd.DataFrame):
        raise TypeError(f"frame must be a pandas DataFrame, not {type(frame).__name__}")
    if not isinstance(targets, Mapping | pd.Series):
        raise TypeError(f"targets must map column names to means or to categories, not be a {type(targets).__name__}")
    if (n := len(frame)) == 0:
        raise ValueError("frame has no rows")
    given = _column(frame, weights) if isinstance(weights, str) else align("weights", weights, frame.index, "the frame")
    design = np.ones(n) if given is None else checks.vector("weights", given, n)
    p = checks.probabilities("weights", design)

    margins = [_targets_for(_column(frame, column), wanted) for column, wanted in targets.items()]
    total = _population(margins, n, None if given is None else design.sum())
    goals = [goal for margin in margins for goal in margin]
    units = np.array([total if goal.is_count else 1.0 for goal in goals])
    low, high = (np.array([getattr(goal, side) for goal in goals]) / units for side in ("low", "high"))
    C = _matrix(goals, n)
    equal, above, below = (
        np.flatnonzero(mask) for mask in (low == high, (low < high) & (high < np.inf), (low < high) & (low > -np.inf))
    )
    sides, order = np.r_[high[equal], high[above], -low[below]], np.r_[equal, above, below]
    A, G = C[equal], sp.vstack([C[above], -C[below]], format="csc")
    if len(sides) * n <= _DENSE_ENTRIES:
        A, G = A.toarray(order="C"), G.toarray(order="C")
    outcomes = Outcomes.split(A, G, sides, p, *_limits(bounds, p * (1 if given is None else design.sum() / total)))
    result = solve_kl(outcomes, sides, [goals[i].name for i in order], len(equal), entropy, Monitor(KL_RTOL))

    if result.certificate is not None and result.certificate.conflict == ("the bounds",):
        mean = 1 if given is None else total / design.sum()
        result = replace(
            result,
            message=f"the weight ratios must average {mean:.4g} to reach the total, which bounds={bounds} rule out",
        )
    x = np.full(n, np.nan) if result.status is Status.infeasible else result.x
    index = pd.MultiIndex.from_arrays(
        [[g.column for g in goals], ["" if g.category is None else g.category for g in goals]],
        names=["column", "category"],
    )
    columns = {"before": C @ p, "target": np.where(low == high, high, np.nan), "low": low, "high": high, "after": C @ x}
    table = pd.DataFrame({name: values * units for name, values in columns.items()}, index)
    table = table.drop(columns=["low", "high"]) if np.all(low == high) else table
    doubts = result.warnings + (() if result.success else (f"the weights do not meet the targets: {result.message}",))
    emit(doubts)
    found = pd.Series(x * total, frame.index, name="weight")
    return Reweighting(
        found, table, result.status, result.success, result.message, result.effective_sample_size, doubts, result
    )


def _column(frame: "pd.DataFrame", name: Hashable) -> "pd.Series":
    if (found := list(frame.columns).count(name)) != 1:
        fault = "more than one column" if found else "no column"
        raise ValueError(f"the frame has {fault} {name!r}; its columns are {', '.join(map(repr, frame.columns))}")
    column = frame[name]
    if column.isna().any():
        raise ValueError(
            f"column {name!r} is NaN in row {column.index[column.isna()].tolist()[0]!r}; fill or drop such rows"
        )
    return column


def _range(name: str, wanted: Any) -> tuple[float, float]:
    if not isinstance(wanted, tuple | list):
        return (value := float(checks.vector(name, wanted, 1)[0])), value
    if len(wanted) != 2:
        raise ValueError(f"{name} must be a number or a range (low, high), not {wanted!r:.40}")
    low, high = checks.bound(name, wanted[0], 1, -np.inf)[0], checks.bound(name, wanted[1], 1, np.inf)[0]
    if low > high:
        raise ValueError(f"{name} is the empty range {tuple(wanted)}; give the lower end first")
    return float(low), float(high)


def _targets_for(column: "pd.Series", wanted: Any) -> list[_Target]:
    name = column.name
    if not (isinstance(wanted, Mapping) or checks.is_pandas(wanted)):
        if column.dtype.kind not in "biuf":
            raise TypeError(
                f"column {name!r} is not numeric, so it has no mean; give its target as {{category: share}}"
            )
        return [
            _Target(name, None, checks.vector(f"column {name!r}", column), *_range(f"the target of {name!r}", wanted))
        ]
    rows, margin = column.groupby(column.to_numpy(), sort=False).indices, []
    for category, value in wanted.items():
        low, high = _range(f"the target of {name} = {category}", value)
        if high < 0:
            raise ValueError(f"the target of {name} = {category} is negative")
        if category not in rows and low > 0:
            known = ", ".join(repr(np.array(key).item()) for key in list(rows)[:12])
            raise ValueError(
                f"column {name!r} has no row in the category {category!r}, which has a target; it holds {known}"
            )
        margin.append(_Target(name, category, rows.get(category, np.zeros(0, int)), low, high))
    counts = any(1 < end < np.inf for goal in margin for end in (goal.low, goal.high))
    return [goal._replace(is_count=counts) for goal in margin]


def _population(margins: list[list[_Target]], n: int, design_total: float | None) -> float:
    counted = [margin for margin in margins if margin and margin[0].is_count]
    complete = (m for m in counted if sum(len(goal.values) for goal in m) == n and all(g.low == g.high for g in m))
    totals = {margin[0].column: sum(goal.low for goal in margin) for margin in complete}
    if totals and np.ptp(list(totals.values())) > _SAME_TOTAL * max(totals.values()):
        raise ValueError(
            f"the counts add up to different totals: {', '.join(f'{v:.10g} for {k!r}' for k, v in totals.items())}"
        )
    if counted and not totals and design_total is None:
        raise ValueError(
            f"the targets of {counted[0][0].column!r} exceed 1, so they are counts, but nothing gives the population; "
            "list all categories of one column, give design weights, or give shares between 0 and 1"
        )
    return next(iter(totals.values()), design_total or float(n))


def _matrix(goals: list[_Target], n: int) -> Any:
    columns = [np.arange(n) if goal.category is None else goal.values for goal in goals]
    values = [goal.values if goal.category is None else np.ones(len(goal.values)) for goal in goals]
    starts = np.cumsum([0, *map(len, columns)])
    return sp.csr_array(
        (np.concatenate([np.zeros(0), *values]), np.concatenate([np.zeros(0, int), *columns]), starts), (len(goals), n)
    )


def _limits(bounds: Any, base: Array) -> tuple[Array, Array]:
    """A row with no design weight keeps none."""
    if bounds is None and base.all():
        return np.zeros(0), np.zeros(0)
    if bounds is not None and not isinstance(bounds, tuple | list):
        raise TypeError(f"bounds must be a range (low, high) for the ratio of the weights, not {bounds!r:.40}")
    low, high = _range("bounds", (None, None) if bounds is None else bounds)
    return max(low, 0) * base, np.multiply(high, base, out=np.zeros_like(base), where=base > 0)
