"""Convolutions and Kronecker products as linear operators, and the adjoint test."""

import math
from functools import cached_property
from typing import Any

import numpy as np
import scipy.fft
from scipy.sparse.linalg import LinearOperator

from regsolve import _checks as checks
from regsolve._types import EPS, TINY, Array
from regsolve.inverse._grid import Grid
from regsolve.linalg._svd import adjoint, column_norms

#: ⟨Ax, y⟩ and ⟨x, A'y⟩ may differ by this many roundings of their size.
_ADJOINT_ROUNDINGS = 1e3


class Convolution(LinearOperator):
    """Convolution with `psf` on a grid of 1 to 3 dimensions, as `scipy.ndimage.convolve` does it.

    Parameters
    ----------
    psf : array_like
        With as many axes as the grid and no larger than it. Its centre is at index ``size // 2`` on each axis.
    shape : int or tuple of int
        The grid. `solve` takes b in this shape or flat, and returns x in this shape.
    boundary : {"periodic", "reflect", "zero"}
        What lies beyond the edge; "reflect" repeats the edge sample. The spectrum is known exactly for "periodic", and
        for "reflect" if the kernel is real and symmetric about its centre on every axis. Otherwise `solve` iterates.

    Examples
    --------
    >>> (Convolution([1, 2, 3], 4) @ np.array([0, 1, 0, 0])).round(12)
    array([1., 2., 3., 0.])
    """

    def __init__(self, psf: Any, shape: int | tuple[int, ...], boundary: str = "periodic") -> None:
        self.boundary = checks.choice("boundary", boundary, ("periodic", "reflect", "zero"))
        self.grid_shape = checks.shape("shape", shape)
        self.psf = checks.floating(checks.numeric("psf", psf)).copy()
        checks.require_finite("psf", self.psf)
        if not 1 <= len(self.grid_shape) <= 3 or self.psf.ndim != len(self.grid_shape) or self.psf.size == 0:
            raise ValueError(
                f"psf has shape {self.psf.shape} and the grid {self.grid_shape}; both need the same 1 to 3 axes"
            )
        if np.any(np.greater(self.psf.shape, self.grid_shape)):
            raise ValueError(f"psf of shape {self.psf.shape} is larger than its grid {self.grid_shape}; crop it")
        self.psf.flags.writeable = False
        super().__init__(self.psf.dtype, (math.prod(self.grid_shape),) * 2)
        self._grid = Grid(self.grid_shape, boundary == "periodic")

    @cached_property
    def _eigenvalues(self) -> Array | None:
        """In the basis of `_grid`, if that diagonalizes the operator."""
        if self.boundary == "periodic":
            return self._transfer(self.grid_shape).ravel()
        centred = np.pad(self.psf, [(0, 1 - size % 2) for size in self.psf.shape])
        skew = max(abs(centred - np.flip(centred, axis)).max() for axis in range(centred.ndim))
        if self.boundary == "zero" or self.dtype.kind == "c" or skew > 16 * EPS * abs(centred).max():
            return None
        # Reflection makes the signal periodic on twice the grid.
        return self._transfer([2 * size for size in self.grid_shape])[tuple(map(slice, self.grid_shape))].real.ravel()

    def _transfer(self, shape: Any) -> Array:
        embedded = np.pad(self.psf, [(0, size - own) for size, own in zip(shape, self.psf.shape, strict=True)])
        return scipy.fft.fftn(np.roll(embedded, [-(size // 2) for size in self.psf.shape], range(self.psf.ndim)))

    @cached_property
    def _extension(self) -> tuple[list[Array], Array]:
        """The sample that each cell of a padded periodic grid repeats, by axis (−1 for none); and its transfer."""
        sources = []
        for size, width in zip(self.grid_shape, self.psf.shape, strict=True):
            source, margin = (
                np.full(scipy.fft.next_fast_len(size + 2 * (width // 2), real=True), -1),
                np.arange(width // 2),
            )
            source[:size] = np.arange(size)
            if self.boundary == "reflect":
                source[size + margin], source[-1 - margin] = size - 1 - margin, margin
            sources.append(source)
        return sources, self._transfer([len(source) for source in sources])

    def _filter(self, X: Array, gain: Array) -> Array:
        axes = tuple(range(gain.ndim))
        if self.dtype.kind == "c" or X.dtype.kind == "c":
            return scipy.fft.ifftn(scipy.fft.fftn(X, gain.shape, axes) * gain[..., None], axes=axes)
        half = gain[..., : gain.shape[-1] // 2 + 1, None]
        return scipy.fft.irfftn(scipy.fft.rfftn(X, gain.shape, axes) * half, gain.shape, axes)

    def _matmat(self, X: Array) -> Array:
        grid = checks.floating(np.asarray(X)).reshape(*self.grid_shape, -1)
        if self.boundary == "periodic":
            return self._filter(grid, self._periodic_gain).reshape(X.shape)
        sources, gain = self._extension
        extended = np.pad(grid, [(0, 1)] * len(sources) + [(0, 0)])[np.ix_(*sources)]
        return self._filter(extended, gain)[tuple(map(slice, self.grid_shape))].reshape(X.shape)

    def _rmatmat(self, X: Array) -> Array:
        grid = checks.floating(np.asarray(X)).reshape(*self.grid_shape, -1)
        if self.boundary == "periodic":
            return self._filter(grid, self._periodic_gain.conj()).reshape(X.shape)
        sources, gain = self._extension
        folded = self._filter(grid, gain.conj())
        for axis, (source, size) in enumerate(zip(sources, self.grid_shape, strict=True)):
            cells = np.moveaxis(folded, axis, 0)
            repeats = size + np.flatnonzero(source[size:] >= 0)
            np.add.at(cells, source[repeats], cells[repeats])
            folded = np.moveaxis(cells[:size], 0, axis)
        return folded.reshape(X.shape)

    @property
    def _periodic_gain(self) -> Array:
        assert self._eigenvalues is not None
        return self._eigenvalues.reshape(self.grid_shape)

    _matvec, _rmatvec = _matmat, _rmatmat


class Kronecker(LinearOperator):
    """``numpy.kron(A1, A2)`` without forming it: it maps an array X to ``A1 @ X @ A2.T``.

    `solve` takes b in the shape of that product or flat, and returns x in the shape of X.
    """

    def __init__(self, A1: Any, A2: Any) -> None:
        self.A1, self.A2 = (checks.densify(name, checks.matrix(name, A)).copy() for name, A in (("A1", A1), ("A2", A2)))
        shape = len(self.A1) * len(self.A2), self.A1.shape[1] * self.A2.shape[1]
        super().__init__(np.result_type(self.A1, self.A2), shape)

    def _matmat(self, X: Array) -> Array:
        return kron_times(self.A1, self.A2, np.asarray(X))

    def _rmatmat(self, X: Array) -> Array:
        return kron_times(adjoint(self.A1), adjoint(self.A2), np.asarray(X))

    _matvec, _rmatvec = _matmat, _rmatmat


def kron_times(A1: Array, A2: Array, X: Array) -> Array:
    sides = X.T.reshape(-1, A1.shape[1], A2.shape[1])
    return (A1 @ sides @ A2.T).reshape(len(sides), -1).T


def is_operator(A: Any) -> bool:
    return hasattr(A, "matvec") and hasattr(A, "shape")


def grids_of(A: Any) -> tuple[tuple[int, ...] | None, tuple[int, ...] | None]:
    """The shapes of b and of x, for an operator that knows them."""
    if isinstance(A, Convolution):
        return A.grid_shape, A.grid_shape
    if isinstance(A, Kronecker):
        return (len(A.A1), len(A.A2)), (A.A1.shape[1], A.A2.shape[1])
    if checks.instance_of(A, "pylops", "LinearOperator"):
        return tuple(map(int, A.dimsd)), None
    return None, None


def apply(A: Any, x: Array, *, transposed: bool = False) -> Array:
    """A x or A'x for a vector, checked. A real operator is given the two parts of a complex vector apart."""
    if x.dtype.kind == "c" and np.dtype(A.dtype).kind != "c":
        return apply(A, x.real, transposed=transposed) + 1j * apply(A, x.imag, transposed=transposed)
    name = "rmatvec" if transposed else "matvec"
    try:
        if not hasattr(A, name):
            raise NotImplementedError
        y = checks.floating(np.array(getattr(A, name)(x.copy()))).ravel()
    except NotImplementedError:
        raise ValueError(f"the operator A has no {name}; least squares needs both A and its adjoint") from None
    if len(y) != A.shape[transposed]:
        raise ValueError(f"the {name} of A returned {len(y)} values, but A has shape {A.shape}")
    if not np.isfinite(y).all():
        raise ValueError(f"the {name} of the operator A returned NaN or infinity in entry {np.isfinite(y).argmin()}")
    return y


def adjoint_error(A: Any) -> float:
    """How far ⟨Ax, y⟩ is from ⟨x, A'y⟩ for random x and y, relative to their usual size.

    It is near the rounding unit if `rmatvec` is the adjoint of `matvec`, and near 1 if it is something else.

    Examples
    --------
    >>> adjoint_error(Convolution([1, 2, 3], 50, "reflect")) < 1e-13
    True
    """
    if not is_operator(A):
        raise TypeError(f"A must be a linear operator with matvec and rmatvec, not a {type(A).__name__}")
    rng, errors = np.random.default_rng(0), []
    for _ in range(3):
        x, y = (rng.standard_normal(size) for size in A.shape[::-1])
        if np.dtype(A.dtype).kind == "c":
            x, y = x + 1j * rng.standard_normal(len(x)), y + 1j * rng.standard_normal(len(y))
        forward, backward = apply(A, x), apply(A, y, transposed=True)
        errors.append(abs(np.vdot(y, forward) - np.vdot(backward, x)) / (column_norms(np.r_[forward, backward]) + TINY))
    return float(max(errors))


def require_adjoint(A: Any) -> None:
    """Single precision is allowed for, since an operator's declared type says little of how it computes."""
    if (
        not isinstance(A, Convolution | Kronecker)
        and (error := adjoint_error(A)) > _ADJOINT_ROUNDINGS * np.finfo(np.float32).eps
    ):
        raise ValueError(
            f"the rmatvec of A is not the adjoint of its matvec: <Ax, y> and <x, A'y> differ by {error:.1e} relative"
        )
