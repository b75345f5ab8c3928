"""What the residual says against the model. These checks see the rows, which the spectrum does not."""

import numpy as np

from regsolve._types import Array
from regsolve.inverse._layout import Layout, listing
from regsolve.inverse._problem import Problem
from regsolve.inverse.core._estimate import Estimate
from regsolve.inverse.noise._outliers import robust_scale
from regsolve.inverse.noise._whiteness import is_correlated
from regsolve.inverse.noise._whitening import Whitening
from regsolve.inverse.operators._convolution import Convolution
from regsolve.linalg._svd import abs2, column_norms, column_scales

#: A residual under this share of the data is rounding, and has no pattern worth a warning.
_ROUNDING = 1e-9
#: An outlier is gross beyond so many robust scales, if the outliers also make up this share of the squared residual.
_GROSS, _GROSS_SHARE = 8.0, 0.3
#: The robust scale needs at least so many rows that the fit has not used up, and at least this share of all.
_LEAST_FREEDOM, _LEAST_FREE_SHARE = 10, 0.3
#: Outliers are few. Beyond this share of the rows, large residuals show a misfit.
_MOST_OUTLIERS = 0.15
#: The edges contradict the boundary if their mean squared residual exceeds the interior's by this factor, and by the
#: second number of standard errors.
_EDGE_EXCESS, _EDGE_STANDARD_ERRORS = 3.0, 12.0
#: The edge is so many cells deep, and an axis has an interior if it is the second number of times as long.
_EDGE_DEPTH, _LEAST_EDGES = 2, 8

_NOT_WHITE = (
    "the residual is not white: neighbouring entries are correlated, so A or the prior misses part of the signal"
)


def examined(problem: Problem, layout: Layout, estimate: Estimate, residual: Array) -> Estimate:
    """Return the estimate with the doubts that its residual b − Ax raises."""
    if problem.method.lam:  # The caller's lam may leave any amount of signal in the residual.
        return estimate
    white, observed = _whitened(residual, estimate.whitenings)
    unit = column_scales(white)
    matters = column_norms(white) > _ROUNDING * problem.data.size * np.sqrt(len(residual))
    white = white / unit

    A = problem.model.A
    if isinstance(A, Convolution) and A.boundary != "unknown":
        at_edges = matters & _is_large_at_edges(white.reshape(*A.grid_shape, -1))
        estimate = estimate.doubting(
            f"the data contradict boundary={A.boundary!r}: the residual is far larger along the edges, and x will "
            "ring; if b is cut from a larger scene, use boundary='unknown'",
            at_edges,
        )
        matters &= ~at_edges
    if problem.noise == "white" and (gross := _gross_outliers(white, observed, estimate.dof) & matters).any():
        rows = listing(np.unique(np.flatnonzero(gross.any(axis=1)) % np.prod(layout.b_shape)), layout.rows)
        estimate = estimate.doubting(
            f"some rows ({rows}) lie far outside the scatter of the others, and distort the fit; "
            "use noise='robust' if they are outliers, or sigma if they are noisier",
            gross.any(axis=0),
        )
        matters &= ~gross.any(axis=0)
    if problem.method.lam is None:
        estimate = estimate.doubting(_not_white(problem), matters & (estimate.lam > 0) & is_correlated(white))
    return estimate


def _whitened(residual: Array, whitenings: tuple[Whitening, ...]) -> tuple[Array, Array]:
    """Return the whitened residual, and a mask of the entries that were observed."""
    if all(whitening is whitenings[0] for whitening in whitenings):
        observed = np.isfinite(whitenings[0].deviations(len(residual)))[:, None]
        return whitenings[0].whiten(residual), np.broadcast_to(observed, residual.shape)
    parts = [_whitened(residual[:, [side]], (whitening,)) for side, whitening in enumerate(whitenings)]
    return np.hstack([white for white, _ in parts]), np.hstack([observed for _, observed in parts])


def _not_white(problem: Problem) -> str:
    """Word the warning with the remedies that are not yet in use."""
    prior, remedies = problem.model.prior, []
    if problem.region is not None:
        remedies.append("check that the bounds and constraints are true")
    if not prior.auto:
        remedies.append("try smoothing='auto'")
    if problem.noise == "white" and not problem.model.whitening.couples_rows:
        remedies.append("use noise='correlated' if the noise itself is correlated")
    return f"{_NOT_WHITE}; {', or '.join(remedies) or 'check A'}"


def _gross_outliers(white: Array, observed: Array, dof: Array) -> Array:
    """Return a mask of the entries that are gross outliers."""
    power, rows = abs2(white), observed.sum(axis=0)
    total, gross = power.sum(axis=0), np.zeros(white.shape, bool)
    has_freedom = rows - dof >= np.maximum(_LEAST_FREEDOM, _LEAST_FREE_SHARE * rows)
    # Outliers with that share of the total make the largest entry stand out, which spares most sides the sort.
    stands_out = power.max(axis=0) * rows > np.minimum(2 * np.log(rows) + 6, _GROSS_SHARE * rows) * total
    for side in np.flatnonzero(has_freedom & stands_out):
        far = abs(white[:, side]) > _GROSS * robust_scale(white[:, side], observed[:, side] * 1.0, dof[side])
        is_gross = far.sum() <= _MOST_OUTLIERS * rows[side] and power[far, side].sum() > _GROSS_SHARE * total[side]
        gross[:, side] = far & is_gross
    return gross


def _is_large_at_edges(white: Array) -> Array:
    """Tell for each residual on a grid, along the last axis, whether it is large at both ends of some axis."""
    found = np.zeros(white.shape[-1], bool)
    for axis, size in enumerate(white.shape[:-1]):
        if size < _LEAST_EDGES * _EDGE_DEPTH:
            continue
        lines = abs2(np.moveaxis(white, axis, 0)).reshape(size, -1, white.shape[-1])
        profile = lines.mean(axis=1)
        edge = np.r_[profile[:_EDGE_DEPTH], profile[-_EDGE_DEPTH:]].mean(axis=0)
        chance = 1 + _EDGE_STANDARD_ERRORS / np.sqrt(_EDGE_DEPTH * lines.shape[1])
        found |= edge > max(_EDGE_EXCESS, chance) * profile[size // 4 : -size // 4].mean(axis=0)
    return found
