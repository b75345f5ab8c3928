"""Autoregressive noise along the rows, of unit variance.

A process of order q is given by its partial autocorrelations, each between −1 and 1, which keeps it stationary. It is
whitened by taking from each row its best prediction from the q rows before, and dividing by the error of that
prediction. That is a banded matrix. Across a gap the prediction uses the last q rows that were observed, at their true
lags, which is exact for q = 1 and close otherwise.
"""

import numpy as np
import scipy.signal
import scipy.sparse as sp

from regsolve._types import TINY, Array, Matrix
from regsolve.linalg._svd import abs2

#: Partial autocorrelations stay within this, so that the process is stationary by a margin.
LARGEST_CORRELATION = 0.995


def coefficients(partial: Array) -> Array:
    """Return φ in noise[i] = φ₁ noise[i−1] + … + φ_q noise[i−q] + white, by Levinson's recursion."""
    phi = np.zeros(0)
    for k in partial:
        phi = np.r_[phi - k * phi[::-1], k]
    return phi


def autocorrelation(partial: Array, lags: int) -> Array:
    """Return the correlations at the lags 0 to `lags` and perhaps more."""
    rho = np.ones(1)
    for order in range(1, len(partial) + 1):
        rho = np.r_[rho, coefficients(partial[:order]) @ rho[::-1]]
    recursion = np.r_[1, -coefficients(partial)]
    state = scipy.signal.lfiltic([1.0], recursion, rho[::-1])
    return np.r_[rho, scipy.signal.lfilter([1.0], recursion, np.zeros(lags), zi=state)[0]]


def whitening_filter(partial: Array, observed: Array, series: int = 1) -> Matrix:
    """Return the sparse matrix that whitens the `observed` rows, and has 1 on the diagonal for the others.

    The rows are so many independent `series` of equal length, one after the other.
    """
    m, order, rows = len(observed), len(partial), np.flatnonzero(observed)
    earlier = np.arange(len(rows))[:, None] - np.arange(1, order + 1)
    columns = rows[np.maximum(earlier, 0)]
    exists = (earlier >= 0) & (columns // (m // series) == rows[:, None] // (m // series))
    # Most rows see the same lags, and each pattern of lags is solved for once. Lag 0 stands for no row.
    lags, pattern = np.unique((rows[:, None] - columns) * exists, axis=0, return_inverse=True)
    rho, used = autocorrelation(partial, lags.max()), lags > 0
    among = np.where(used[:, :, None] & used[:, None, :], rho[abs(lags[:, :, None] - lags[:, None, :])], np.eye(order))
    with_row = rho[lags] * used
    prediction = np.linalg.solve(among, with_row[..., None])[..., 0]
    error = np.sqrt(1 - np.sum(prediction * with_row, axis=1))[pattern.ravel()]

    diagonal = np.ones(m)
    diagonal[rows] = 1 / error
    entries = -prediction[pattern.ravel()] / error[:, None]
    band = sp.csr_array((entries[exists], (rows[np.nonzero(exists)[0]], columns[exists])), shape=(m, m))
    return sp.csr_array(sp.diags_array(diagonal) + band)


def partial_autocorrelations(noise: Array, order: int) -> Array:
    """Estimate them by Burg's method from columns that are draws of the process, with NaN where it was not observed."""
    forward, backward, partial = noise, noise, np.zeros(order)
    for j in range(order):
        forward, backward = forward[1:], backward[:-1]
        power = np.nansum(abs2(forward) + abs2(backward))
        k = 2 * np.nansum((forward * backward.conj()).real) / (power + TINY)
        partial[j] = k = np.clip(k, -LARGEST_CORRELATION, LARGEST_CORRELATION)
        forward, backward = forward - k * backward, backward - k * forward
    return partial
