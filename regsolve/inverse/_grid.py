"""The unitary transform that diagonalizes stationary operators on a grid: Fourier's, or the cosine transform."""

from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np
import scipy.fft

from regsolve._types import Array


@dataclass(frozen=True)
class Grid:
    """Its methods act on each column of an array whose rows are the grid's cells in C order."""

    shape: tuple[int, ...]
    periodic: bool

    def _each(self, transform: object, X: Array) -> Array:
        assert callable(transform)
        return transform(X.reshape(*self.shape, -1), axes=tuple(range(len(self.shape))), norm="ortho").reshape(X.shape)

    def forward(self, X: Array) -> Array:
        return self._each(scipy.fft.fftn if self.periodic else scipy.fft.dctn, X)

    def inverse(self, Z: Array) -> Array:
        return self._each(scipy.fft.ifftn if self.periodic else scipy.fft.idctn, Z)

    def filter(self, gain: Array, X: Array) -> Array:
        """For a real gain that is even in the frequency."""
        filtered = self.inverse(gain.reshape(-1, *[1] * (X.ndim - 1)) * self.forward(X))
        return filtered if X.dtype.kind == "c" else filtered.real

    def _summed(self, function: object) -> Array:
        assert callable(function)
        angles = (2 * np.pi * np.fft.fftfreq(n) if self.periodic else np.pi * np.arange(n) / n for n in self.shape)
        return reduce(np.add.outer, map(function, angles)).ravel()

    @cached_property
    def frequency2(self) -> Array:
        return self._summed(np.square)

    def smoothing(self, order: int) -> Array:
        """The gain that undoes differences of that order along the axes; 0 for the constant, which they do not see."""
        roughness = self._summed(lambda angle: (2 * np.sin(angle / 2)) ** (2 * order))
        return np.r_[0, roughness[1:] ** -0.5]

    def variance(self, spectrum: Array) -> Array:
        """Of each cell, if the coefficients are independent with these variances."""
        if self.periodic:
            return np.full(len(spectrum), spectrum.mean())
        cells = spectrum.reshape(self.shape)
        for axis, n in enumerate(self.shape):  # A basis function's square is (1 + cos 2θ)/n, and the first is 1/n.
            v = np.moveaxis(cells, axis, -1)
            waves = scipy.fft.ifft(v * np.exp(1j * np.pi * np.arange(n) / n)).real
            cells = np.moveaxis(waves + (v.sum(axis=-1, keepdims=True) - v[..., :1]) / n, -1, axis)
        return np.maximum(cells.ravel(), 0)
