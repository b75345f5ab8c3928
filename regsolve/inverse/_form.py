"""The spectral form: the one small thing that every route yields."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from regsolve._types import Array
from regsolve.linalg._svd import abs2
from regsolve.spectral._choose import Choice, Method, choose
from regsolve.spectral._spectrum import Spectrum


class Basis(Protocol):
    """The way back from coefficients along the right singular vectors to x."""

    def expand(self, Z: Array) -> Array: ...


def stated_noise2(size: Array) -> Array:
    """The variance that `sigma` states for whitened sides that were divided by `size`."""
    return np.clip(size, 1e-150, 1e150) ** -2.0


class Spread(NamedTuple):
    """Standard deviations: of each coefficient, of directions that have none, and of the noise."""

    seen: Array
    unseen: float
    noise: float


class FullBasis(ABC):
    """A basis that also knows the directions that the data do not see, as error bars need."""

    @property
    @abstractmethod
    def inputs(self) -> int:
        """How many independent random numbers make up an error of x."""

    @abstractmethod
    def variance(self, spread: Spread) -> Array:
        """Of each entry of x."""

    @abstractmethod
    def colour(self, spread: Spread, white: Array) -> Array:
        """Errors of x from columns of white noise."""

    @abstractmethod
    def resolve(self, f: Array, s: Array, X: Array) -> Array:
        """What the filter factors f recover from the exact data of each column of X."""

    def hidden(self, s: Array) -> Array:
        """Singular values to assume for the unseen directions: their prior is that of the last one seen."""
        return s.min(keepdims=True)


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
    smoothing, scores : the prior that was chosen from the data, and the name, length and score of each one tried.
    """

    route: str
    s: Array
    C: Array
    rest: Array
    rows: float
    basis: Basis
    offset: Array | None = None
    free: int = 0
    counts: Array | None = None
    doubts: tuple[str, ...] = ()
    smoothing: str | None = None
    scores: tuple[tuple[str, float, float], ...] = ()

    @cached_property
    def unit(self) -> float:
        """The largest singular value."""
        return float(self.s.max(initial=0)) or 1.0

    @cached_property
    def spectrum(self) -> Spectrum:
        counts = np.ones(len(self.s)) if self.counts is None else self.counts
        return Spectrum(self.s / self.unit, abs2(self.C).T, self.rest, self.rows, counts)

    def choose(self, method: Method, size: Array) -> Choice:
        return choose(self.spectrum, method, self.unit, stated_noise2(size))

    def solution(self, factors: Array) -> Array:
        """x for each side, given its (k, r) filter factors."""
        X = self.basis.expand((factors / self.s).T * self.C)
        return X if self.offset is None else X + self.offset
