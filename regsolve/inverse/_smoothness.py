"""Choosing the smoothness prior by the GML score.

The score is a likelihood, so it can be compared between priors. The candidates are the family (A'A)^p and stationary
covariances on the grid: Matérn's of three smoothnesses and the Gaussian, each at several length scales.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.fft

from regsolve._types import Array
from regsolve.inverse import _dense
from regsolve.inverse._form import SpectralForm
from regsolve.inverse._prior import Prior
from regsolve.linalg._svd import abs2, adjoint, svd
from regsolve.spectral import _gml
from regsolve.spectral._spectrum import Spectrum

POWER = "(A'A)^p"
_KERNELS = {"matern 1/2": 0.5, "matern 3/2": 1.5, "matern 5/2": 2.5, "gaussian": np.inf}
#: Length scales fall by this factor from twice the grid's side down to about one cell.
_LENGTH_STEP = 2.0
#: White variance added to each covariance, which rounding would otherwise leave indefinite.
_NUGGET = 1e-12
#: A walk along the length scales ends once the log-likelihood has fallen by this much from its best.
_HOPELESS = 3.0


class Kernel(NamedTuple):
    """A stationary covariance with smoothness `nu` and a `length` in grid cells."""

    name: str
    nu: float
    length: float

    def __str__(self) -> str:
        return f"{self.name}, length {self.length:.3g}"

    def covariance(self, distance: Array) -> Array:
        if self.nu == np.inf:
            return np.exp(-0.5 * (distance / self.length) ** 2)
        r = np.sqrt(2 * self.nu) * distance / self.length
        return (1 + r * (self.nu > 1) + r * r / 3 * (self.nu > 2)) * np.exp(-r)

    def amplitude(self, frequency2: Array, dimensions: int) -> Array:
        """The root of its spectral density, relative to that at frequency 0."""
        scaled = frequency2 * self.length**2
        if self.nu == np.inf:
            return np.sqrt(np.exp(-np.minimum(scaled / 2, 100)) + _NUGGET)
        return (1 + scaled / (2 * self.nu)) ** -(self.nu / 2 + dimensions / 4)


class Family(NamedTuple):
    """How a route applies a kernel: just enough for the score, and in full."""

    spectrum: Callable[[Kernel], Spectrum]
    form: Callable[[Kernel], SpectralForm]


def best_prior(plain: SpectralForm, family: Family, shape: tuple[int, ...]) -> SpectralForm:
    """The form of the winner, with the table of scores. Several right-hand sides share one prior."""
    live = plain.spectrum.energy.sum(axis=1) > 0
    if not live.any():
        return replace(plain, smoothing=POWER)

    def score(spectrum: Spectrum, p: float | None) -> float:
        return float(_gml.fit(spectrum.select(live).binned(), p).score.mean())

    scores: dict[Kernel | None, float] = {None: score(plain.spectrum, None)}
    lengths = 2.0 * max(shape) / _LENGTH_STEP ** np.arange(np.log(2 * max(shape)) // np.log(_LENGTH_STEP) + 1)
    start, margin = min(3, len(lengths) - 1), 2 * _HOPELESS / (plain.rows * live.sum())
    for name, nu in _KERNELS.items():
        own: dict[int, float] = {}
        for walk in (range(start, len(lengths)), range(start - 1, -1, -1)):
            for k in walk:
                kernel = Kernel(name, nu, float(lengths[k]))
                scores[kernel] = own[k] = score(family.spectrum(kernel), 0.0)
                if own[k] > min(own.values()) + margin:
                    break
        start = min(own, key=own.__getitem__)
    ranked = sorted(scores, key=scores.__getitem__)
    table = tuple(
        (
            POWER if found is None else found.name,
            np.nan if found is None else found.length,
            plain.rows * live.sum() * (scores[found] - scores[ranked[0]]),
        )
        for found in ranked
    )
    winner = ranked[0]
    return replace(plain if winner is None else family.form(winner), smoothing=str(winner or POWER), scores=table)


@dataclass(frozen=True)
class DenseFamily:
    """Kernels on top of an SVD: A K A' = U (Σ V'KV Σ) U', and V'KV costs one FFT of V for all kernels."""

    plain: SpectralForm
    shape: tuple[int, ...]

    @property
    def _V(self) -> Array:
        assert isinstance(self.plain.basis, _dense.DenseBasis)
        return self.plain.basis.V

    @cached_property
    def _embedded(self) -> tuple[Array, Array]:
        """The transform of V on a grid large enough to wrap without overlap, and the distances on that grid."""
        padded = [scipy.fft.next_fast_len(2 * size - 1, real=True) for size in self.shape]
        offsets = np.meshgrid(
            *(np.minimum(np.arange(size), size - np.arange(size)) for size in padded), indexing="ij", sparse=True
        )
        distance, axes = np.sqrt(sum(offset**2.0 for offset in offsets)), tuple(range(len(padded)))
        F = scipy.fft.fftn(self._V.reshape(*self.shape, -1), padded, axes, norm="ortho").reshape(distance.size, -1)
        # For a real V, Hartley's transform diagonalizes a symmetric kernel as well, in real arithmetic.
        return F if self._V.dtype.kind == "c" else F.real - F.imag, distance

    def spectrum(self, kernel: Kernel) -> Spectrum:
        (F, distance), plain = self._embedded, self.plain.spectrum
        gain = scipy.fft.fftn(kernel.covariance(distance)).real.ravel() + _NUGGET
        variances, W = np.linalg.eigh(adjoint(F) @ (gain[:, None] * F))
        U, s, _ = svd(plain.s[:, None] * W * np.sqrt(np.maximum(variances, _NUGGET)))
        s = np.maximum(s / s[0], 1e-30)
        return Spectrum(s, abs2(adjoint(U) @ self.plain.C).T, plain.rest, plain.rows, plain.counts)

    def form(self, kernel: Kernel) -> SpectralForm:
        plain, points = self.plain, np.indices(self.shape, float).reshape(len(self.shape), -1)
        K = kernel.covariance(np.sqrt(sum(np.subtract.outer(axis, axis) ** 2 for axis in points)))
        for nugget in _NUGGET * 10.0 ** np.arange(6):
            try:
                S = np.linalg.cholesky(K + nugget * np.eye(len(K)))
                break
            except np.linalg.LinAlgError:
                continue
        form = _dense.factor(plain.s[:, None] * adjoint(self._V), Prior.smoothing(S), plain.rows, exact=True).form(
            plain.C
        )
        return replace(form, route=plain.route, rest=form.rest + plain.rest)
