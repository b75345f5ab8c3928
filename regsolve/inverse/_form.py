"""The spectral form: the one small thing that every route yields."""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from regsolve._types import Array
from regsolve.linalg._svd import abs2
from regsolve.spectral._choose import Choice, Method, choose
from regsolve.spectral._spectrum import Spectrum


class Basis(Protocol):
    """The way back from coefficients along the right singular vectors to x."""

    def expand(self, Z: Array) -> Array: ...


@dataclass(frozen=True)
class SpectralForm:
    """Ax ≈ B in the singular vectors of the whitened, standard-form matrix: diag(s) Z ≈ C, x = offset + basis(Z).

    Attributes
    ----------
    route : how it was computed.
    s, C, rest, rows : singular values (r,), coefficients (r, k), squared norm of what is left of B (k,), and the
        number of observations that the penalized part of x has to explain.
    offset, free : the fit of the unpenalized part of x, (n, k), and its dimension.
    counts : (r,) the weight of each singular value in a trace, where it is not 1.
    doubts : warnings of the route itself.
    """

    route: str
    s: Array
    C: Array
    rest: Array
    rows: int
    basis: Basis
    offset: Array | None = None
    free: int = 0
    counts: Array | None = None
    doubts: tuple[str, ...] = ()

    @cached_property
    def unit(self) -> float:
        """The largest singular value."""
        return float(self.s.max(initial=0)) or 1.0

    @cached_property
    def spectrum(self) -> Spectrum:
        counts = np.ones(len(self.s)) if self.counts is None else self.counts
        return Spectrum(self.s / self.unit, abs2(self.C).T, self.rest, self.rows, counts)

    def choose(self, method: Method, size: Array) -> Choice:
        """`size` is what each whitened side was divided by, so its stated noise is 1/size."""
        return choose(self.spectrum, method, self.unit, np.clip(size, 1e-150, 1e150) ** -2.0)

    def solution(self, factors: Array) -> Array:
        """x for each side, given its (k, r) filter factors."""
        X = self.basis.expand((factors / self.s).T * self.C)
        return X if self.offset is None else X + self.offset
