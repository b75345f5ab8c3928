"""pandas labels: matched on the way in, put back on the way out. pandas is imported only if the caller did.

There is one rule. Where two arguments both have labels along an axis that they share, they are matched by label, and
labels that do not match are an error. Otherwise positions count.
"""

from typing import Any

import numpy as np

from regsolve._checks import instance_of, is_pandas
from regsolve._types import Array, Labelled


def in_memory(value: Any) -> Any:
    """Turn a Dask frame into its pandas object, so that its labels count. Anything else is returned as it is."""
    return value.compute() if instance_of(value, "dask.dataframe", "Series", "DataFrame") else value


def labels_of(value: Any, axis: int) -> Any:
    """Return the index (axis 0) or the columns (axis 1) of a pandas object, or None."""
    if value is None or type(value) is np.ndarray:
        return None
    value = in_memory(value)
    return value.axes[axis] if is_pandas(value) and axis < value.ndim else None


def align(name: str, value: Any, labels: Any, owner: str, axis: int = 0) -> Any:
    """Return `value` in the order of `labels`, which are those of `owner`. Along axis 1, a Series counts as one row."""
    value = in_memory(value)
    if labels is None or not is_pandas(value):
        return value
    axis = min(axis, value.ndim - 1)
    value = _with_levels_of(labels, name, value, owner, axis)
    if (own := value.axes[axis]).equals(labels):
        return value
    for index, whose in ((own, name), (labels, owner)):
        if index.has_duplicates:
            raise ValueError(
                f"{name} cannot be matched to {owner} by label: {index[index.duplicated()].tolist()[0]!r} is repeated "
                f"in {whose}; make the labels unique, or pass arrays to match by position"
            )
    missing, extra = labels[~labels.isin(own)], own[~own.isin(labels)]
    if len(missing) or len(extra):
        faults = [
            f"{what} {', '.join(map(repr, found[:3].tolist()))}{' ...' * (len(found) > 3)}"
            for what, found in (("lacks", missing), ("has the unknown labels", extra))
            if len(found)
        ]
        raise ValueError(f"the labels of {name} do not match {owner}: {name} {' and '.join(faults)}")
    return value.reindex(labels, axis=axis)


def _with_levels_of(labels: Any, name: str, value: Any, owner: str, axis: int) -> Any:
    """Put the levels of a MultiIndex in the order that their names have in `labels`."""
    own = value.axes[axis]
    if own.nlevels != labels.nlevels:
        raise ValueError(
            f"the labels of {name} have {own.nlevels} level(s), but those of {owner} have {labels.nlevels}"
        )
    names, wanted = list(own.names), list(labels.names)
    if names == wanted or not (set(names) & set(wanted)) - {None}:
        return value
    if set(names) == set(wanted) and len(set(names)) == len(names):
        return value.set_axis(own.reorder_levels(wanted), axis=axis)
    if any(level in wanted and level != other for level, other in zip(names, wanted, strict=True) if level is not None):
        raise ValueError(f"the levels of the labels of {name} are {names}, but those of {owner} are {wanted}")
    return value


def attach(values: Array, index: Any, columns: Any = None, name: str | None = None) -> Labelled:
    """A Series or DataFrame if there are labels for either axis, or else the array as it is."""
    if values.ndim not in (1, 2) or (index is None and (columns is None or values.ndim == 1)):
        return values
    import pandas as pd

    return pd.Series(values, index, name=name) if values.ndim == 1 else pd.DataFrame(values, index, columns)
