"""Stationary covariances on top of an SVD, without factoring A again: A K A' = U (S V'KV S) U', S = diag(s)."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.fft

from regsolve._types import Array
from regsolve.inverse.operators._grid import Grid
from regsolve.inverse.priors._kernels import NUGGET, Kernel
from regsolve.inverse.priors._standard_form import BackTransform, Smoothing
from regsolve.inverse.routes._dense import DenseBasis, factor
from regsolve.inverse.routes._form import SpectralForm
from regsolve.linalg._svd import abs2, adjoint, svd
from regsolve.spectral._spectrum import Spectrum

#: Singular values are kept above this share of the largest, since the score takes their logarithms.
_LEAST_SINGULAR_VALUE = 1e-30
#: The nugget grows tenfold until the covariance can be factored, so many times at most.
_NUGGET_INCREASES = 6


@dataclass(frozen=True, kw_only=True)
class DenseKernels:
    """The spectral forms under each kernel on `grid`, from the form `plain` under the white prior."""

    plain: SpectralForm
    grid: Grid

    @property
    def _basis(self) -> DenseBasis:
        assert isinstance(self.plain.basis, DenseBasis)
        return self.plain.basis

    @cached_property
    def _distances(self) -> Array:
        return self.grid.distances()

    @cached_property
    def _embedded(self) -> tuple[Array, Array]:
        """The transform of V on an even grid large enough to wrap without overlap, and the distances on that grid."""
        V, shape = self._basis.V, self.grid.shape
        padded = [scipy.fft.next_fast_len(2 * size - 1, real=True) for size in shape]
        offsets = np.meshgrid(
            *(np.minimum(np.arange(size), size - np.arange(size)) for size in padded), indexing="ij", sparse=True
        )
        distance, axes = np.sqrt(sum(offset**2.0 for offset in offsets)), tuple(range(len(padded)))
        F = scipy.fft.fftn(V.reshape(*shape, -1), padded, axes, norm="ortho").reshape(distance.size, -1)
        # For a real V, Hartley's transform diagonalizes a symmetric kernel as well, in real arithmetic.
        return F if V.dtype.kind == "c" else F.real - F.imag, distance

    def _projected(self, kernel: Kernel) -> Array:
        """Return V'KV. On an even grid, one FFT of V serves all kernels."""
        if self.grid.points is not None:
            V = self._basis.V
            return adjoint(V) @ (kernel.covariance(self._distances) @ V + NUGGET * V)
        F, distance = self._embedded
        gain = scipy.fft.fftn(kernel.covariance(distance)).real.ravel() + NUGGET
        return adjoint(F) @ (gain[:, None] * F)

    def spectrum(self, kernel: Kernel) -> Spectrum:
        """Return just enough for the score."""
        plain = self.plain.spectrum
        variances, W = np.linalg.eigh(self._projected(kernel))
        U, s, _ = svd(plain.s[:, None] * W * np.sqrt(np.maximum(variances, NUGGET)))
        return replace(plain, s=np.maximum(s / s[0], _LEAST_SINGULAR_VALUE), energy=abs2(adjoint(U) @ self.plain.C).T)

    def form(self, kernel: Kernel) -> SpectralForm:
        plain, basis = self.plain, self._basis
        S = covariance_root(kernel.covariance(self._distances))
        factors = factor(plain.s[:, None] * adjoint(basis.V), Smoothing.proper(S), plain.rows, exact=True)
        inner, own = factors.form(plain.C), factors.basis
        if basis.T is not None and basis.projections is not None:  # Some unknowns are unpenalized.
            UA, QA = basis.projections
            own = replace(own, T=BackTransform.of(basis.T @ S), F=basis.F, projections=(adjoint(factors.U) @ UA, QA))
        return replace(plain, s=inner.s, C=inner.C, rest=inner.rest + plain.rest, basis=own)


def covariance_root(K: Array) -> Array:
    """Return the Cholesky factor of K with the least nugget that allows one."""
    for nugget in NUGGET * 10.0 ** np.arange(_NUGGET_INCREASES - 1):
        try:
            return np.linalg.cholesky(K + nugget * np.eye(len(K)))
        except np.linalg.LinAlgError:
            continue
    return np.linalg.cholesky(K + 10 * nugget * np.eye(len(K)))
