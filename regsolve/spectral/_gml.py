"""Generalized maximum likelihood (GML) estimation of lam and p.

The model is b = Ax + noise with x = Sw, SS' = (A'A)^p, white noise of variance σ² and white w of variance τ². Then

    E c² = σ² + τ² s^(2p+2) = σ² / w,    w = 1 / (1 + (s/lam)^(2p+2)),    lam^(p+1) = Δ = σ/τ,

and the score is −2/m times the log-likelihood with σ eliminated. It has several local minima, so a grid is scanned
first, for all right-hand sides in one matrix product, and the best cell is refined by Newton's method.
"""

import math
from typing import NamedTuple

import numpy as np

from regsolve._types import Array
from regsolve.spectral import _gml_kernels as kernels
from regsolve.spectral._spectrum import Spectrum

#: The largest p that is estimated. Its filter falls from 0.9 to 0.1 within 6% of s: almost a truncation.
MAX_P = 40.0
_SCANNED_P = np.array([0, 0.3, 0.7, 1.3, 2.2, 3.7, 7])
#: Spacing of the scan in log lam. A valley of the score is at least about as wide as the filter's edge.
_SCAN_STEP = 0.4
#: How far log lam may lie above the largest singular value, where all but 1e-4 of it is filtered out.
_ABOVE = math.log(100)
#: Sides scanned at once, to bound the size of the table of scores.
_BATCH = 1024


class Fit(NamedTuple):
    """The estimates for each right-hand side, and the score there."""

    lam: Array
    p: Array
    score: Array


def lam_range(spectrum: Spectrum) -> tuple[float, float]:
    """The logarithms of the least and the largest lam worth trying.

    Spare rows measure the noise directly, and it may then be found as far below the spectrum as rounding allows.
    """
    below = 40.0 if spectrum.spare_rows else _ABOVE
    return math.log(spectrum.s.min()) - below, math.log(spectrum.s.max()) + _ABOVE


def score_table(spectrum: Spectrum, log_lam: Array, p: Array) -> Array:
    """The score of each side (rows) at each pair of log lam and p (columns)."""
    inflation = 1 + np.exp(np.clip((np.log(spectrum.s)[:, None] - log_lam) * (2 * p + 2), -40, 600))
    volume = spectrum.counts @ np.log(inflation) / spectrum.rows
    return np.log(spectrum.energy @ (1 / inflation) + spectrum.rest[:, None]) + volume


def fit(spectrum: Spectrum, p: float | None = None, *, limits: tuple[float, float] | None = None) -> Fit:
    """Minimize the score over log lam within `limits`, and over p unless it is given. No side may be all zero."""
    low, high = limits or lam_range(spectrum)
    # Far below the spectrum the score has a single valley, which Newton's method finds from the end of the scan.
    log_s, rows = np.log(spectrum.s), float(spectrum.rows)
    counts, c2, rest = (np.array(part, float, order="C") for part in (spectrum.counts, spectrum.energy, spectrum.rest))
    cells = int((high - max(low, log_s.min() - 2)) / _SCAN_STEP) + 1
    slopes = 2 * (_SCANNED_P if p is None else np.array([float(p)])) + 2
    table = kernels.scan_table(log_s, counts, rows, high, _SCAN_STEP, cells, slopes)
    energy = np.concatenate([c2, rest[:, None]], axis=1)
    best = np.concatenate([(energy[k : k + _BATCH] @ table).argmin(axis=1) for k in range(0, len(energy), _BATCH)])

    u, a = high - _SCAN_STEP * (best % cells), slopes[best // cells]
    box = np.array([low, high, slopes[0], 2 * (MAX_P if p is None else p) + 2])
    scores = kernels.refine(log_s, counts, c2, rest, rows, u, a, box)
    return Fit(np.exp(u), a / 2 - 1 if p is None else np.full(len(u), float(p)), scores)


def noise_free_score(spectrum: Spectrum, p: float | None = None) -> Array:
    """The limit of the score as lam → 0, at its best p unless p is given. It is finite only without spare rows."""
    centred = np.log(spectrum.s) - spectrum.counts @ np.log(spectrum.s) / spectrum.rows
    a = 2 * (np.geomspace(1, MAX_P + 1, 200) - 1 if p is None else np.array([p])) + 2
    return np.log((spectrum.energy @ np.exp(np.minimum(-np.outer(centred, a), 600))).min(axis=1))


def plausible(spectrum: Spectrum, lam: float, p: float) -> tuple[Array, Array, Array]:
    """Values of lam and p around their estimates, with posterior weights that sum to 1, for a single side.

    The grid spans three standard errors each way, as the score's curvature gives them.
    """
    counts, c2 = (np.array(part, float) for part in (spectrum.counts, spectrum.energy[0]))
    *_, huu, hua, haa = kernels.derivatives(
        np.log(spectrum.s), counts, c2, float(spectrum.rest[0]), float(spectrum.rows), np.log(lam), 2 * p + 2
    )
    information, steps = spectrum.rows / 2, np.linspace(-3, 3, 13)
    huu = max(huu, 1 / information)  # Errors are capped at 1 in log lam and in 2p.
    error_p = max(information * (haa - hua**2 / huu), 1) ** -0.5 / 2
    ps = np.linspace(max(p - 3 * error_p, 0), p + 3 * error_p, len(steps))
    grid_p, offset = (axis.ravel() for axis in np.meshgrid(ps, steps / np.sqrt(information * huu)))
    grid_u = np.log(lam) + offset - 2 * (grid_p - p) * hua / huu
    scores = score_table(spectrum, grid_u, grid_p)[0]
    weights = np.exp(-information * (scores - scores.min()))
    return np.exp(grid_u), grid_p, weights / weights.sum()
