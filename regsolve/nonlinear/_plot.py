"""The picture of a fit. matplotlib is imported only when it is drawn."""

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from regsolve import _checks as checks
from regsolve._errors import import_extra
from regsolve._labels import labels_of
from regsolve._types import Array, Labelled

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: A table with more columns than this is drawn as images.
_MOST_CURVES = 10


def data_and_fit(
    b: Array, residual: Labelled, outliers: Labelled | None, t: ArrayLike | None, side: int | None
) -> "Figure":
    """Draw each column of b as points with a curve, over its residual. Complex data give two curves each."""
    pyplot = import_extra("matplotlib.pyplot", "plot")
    labels = labels_of(residual, 0)
    marked = np.zeros(b.shape, bool) if outliers is None else outliers
    B, R, marked = (np.asarray(values).reshape(len(b), -1) for values in (b, residual, marked))
    if side is not None:
        if checks.count("side", side) >= B.shape[1]:
            raise ValueError(f"side={side}, but b has only {B.shape[1]} column(s)")
        B, R, marked = B[:, [side]], R[:, [side]], marked[:, [side]]
    if t is not None:
        t = checks.vector("t", t, len(b))
    else:
        t = np.asarray(labels) if labels is not None and labels.dtype.kind in "iufM" else np.arange(len(b))
    if B.shape[1] > _MOST_CURVES:
        return _images(pyplot, B, R)
    if R.dtype.kind == "c":
        B, R, marked = np.c_[B.real, B.imag], np.c_[R.real, R.imag], np.c_[marked, marked]

    figure, (top, bottom) = pyplot.subplots(2, sharex=True, height_ratios=(3, 1), layout="constrained")
    order = np.argsort(t, kind="stable")
    for k, (data, left) in enumerate(zip(B.T, R.T, strict=True)):
        points: dict[str, Any] = {"color": "0.55" if B.shape[1] == 1 else f"C{k}", "markersize": 3, "alpha": 0.6}
        top.plot(t, data, "o", **points, label=None if k else "data")
        top.plot(t[order], (data - left)[order], color=f"C{k}", label=None if k else "fit")
        bottom.plot(t, left, "o", **points)
    if marked.any():
        top.plot(t[np.nonzero(marked)[0]], B[marked], "x", color="C3", label="outlier")
    bottom.axhline(0, color="k", linewidth=0.8)
    top.set(ylabel="b")
    bottom.set(ylabel="residual")
    top.legend()
    return figure


def _images(pyplot: Any, B: Array, R: Array) -> "Figure":
    figure, axes = pyplot.subplots(1, 3, sharey=True, figsize=(11, 3.5), layout="constrained")
    for ax, title, values in zip(axes, ("data", "fit", "residual"), (B, B - R, R), strict=True):
        figure.colorbar(ax.imshow(abs(values) if R.dtype.kind == "c" else values, aspect="auto"), ax=ax)
        ax.set(title=title)
    return figure
