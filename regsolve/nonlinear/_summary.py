"""Parameters and their errors as lines of text."""

from typing import Any

import numpy as np

from regsolve._types import Array

#: A correlation of this size is reported, but only so many of the strongest.
_STRONG, _MOST_CORRELATIONS = 0.9, 6
#: A value is shown to between so many digits, as its error calls for.
_LEAST_DIGITS, _MOST_DIGITS = 6, 15


def span(values: Any) -> str:
    """Return a number, or the range of several."""
    low, high = np.min(values), np.max(values)
    return f"{low:.4g}" if low == high else f"{low:.4g} to {high:.4g}"


def parameter_lines(name: str, labels: Any, values: Array, std: Array, covariance: Array) -> list[str]:
    """Return a line for each parameter, and one for each strong correlation."""
    names = [f"{name}[{j}]" for j in range(len(values))] if labels is None else [str(label) for label in labels]
    lines = [f"{label:<9} {_with_error(value, error)}" for label, value, error in zip(names, values, std, strict=True)]
    with np.errstate(all="ignore"):
        correlation = np.nan_to_num(np.triu((covariance / std / std[:, None]).real, 1), posinf=0, neginf=0)
    strongest = np.argsort(-abs(correlation), axis=None, kind="stable")[:_MOST_CORRELATIONS]
    for i, j in zip(*np.unravel_index(strongest, correlation.shape), strict=True):
        if abs(correlation[i, j]) >= _STRONG:
            lines.append(f"{'':<10}correlation of {names[i]} and {names[j]}: {correlation[i, j]:+.4f}")
    return lines


def _with_error(value: float, error: float) -> str:
    if not 0 < error < np.inf:
        return f"{value:.{_LEAST_DIGITS}g} " + ("± 0" if error == 0 else "(not determined)")
    digits = np.log10(max(abs(value), error) / error) + 3
    return f"{value:.{int(np.clip(digits, _LEAST_DIGITS, _MOST_DIGITS))}g} ± {error:.3g}"
