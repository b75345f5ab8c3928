"""pandas labels: matched on the way in, put back on the way out. pandas is imported only if the caller did."""

from typing import Any

from regsolve._checks import is_pandas
from regsolve._types import Array, Labelled


def labels_of(value: Any, axis: int) -> Any:
    """The index (axis 0) or the columns (axis 1) of a pandas object, or None."""
    return value.axes[axis] if is_pandas(value) and axis < value.ndim else None


def align(name: str, value: Any, labels: Any, owner: str, axis: int = 0) -> Any:
    """`value` in the order of `labels`, which are those of `owner`. Without labels on both, positions count."""
    own = labels_of(value, axis)
    if own is None or labels is None or own.equals(labels):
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


def attach(values: Array, index: Any, columns: Any = None, name: str | None = None) -> Labelled:
    """A Series or DataFrame if there are labels for either axis, or else the array as it is."""
    if values.ndim not in (1, 2) or (index is None and (columns is None or values.ndim == 1)):
        return values
    import pandas as pd

    return pd.Series(values, index, name=name) if values.ndim == 1 else pd.DataFrame(values, index, columns)
