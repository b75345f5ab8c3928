"""The spectral form: the one small thing that every route yields."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from regsolve._storage import stored
from regsolve._types import Array
from regsolve.inverse.priors._kernels import POWER, Selection
from regsolve.linalg._svd import abs2
from regsolve.spectral import _gml
from regsolve.spectral._choose import Choice, Method, choose
from regsolve.spectral._spectrum import Spectrum

#: Sizes are kept within this and its reciprocal where they are squared.
_LARGEST_SIZE = 1e150


class Basis(Protocol):
    """The way back from coefficients along the right singular vectors to x."""

    def expand(self, Z: Array) -> Array: ...


def stated_noise2(size: Array) -> Array:
    """Return the variance that `sigma` states for whitened right-hand sides that were divided by `size`."""
    return np.clip(size, 1 / _LARGEST_SIZE, _LARGEST_SIZE) ** -2.0


class Spread(NamedTuple):
    """The standard deviations of each coefficient, of the directions that have none, and of the noise."""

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
        """Return the variance of each entry of x."""

    def variances(self, spreads: list[Spread]) -> Array:
        """Return the variance of each entry of x, with a column for each spread."""
        return np.column_stack([self.variance(spread) for spread in spreads])

    @abstractmethod
    def errors(self, spread: Spread, white: Array) -> Array:
        """Turn columns of white noise into errors of x."""

    @abstractmethod
    def resolve(self, f: Array, s: Array, X: Array) -> Array:
        """Return what the filter factors f recover from the exact data of each column of X."""

    def hidden(self, s: Array) -> Array:
        """Return the singular values to assume for the unseen directions. Their prior is that of the last one seen."""
        return s.min(keepdims=True)


@stored("spectral form")
@dataclass(frozen=True, kw_only=True)
class SpectralForm:
    """Ax ≈ B in the singular vectors of the whitened, standard-form matrix: diag(s) Z ≈ C, x = offset + basis(Z).

    Attributes
    ----------
    route : how it was computed.
    s, C : the singular values (r,) and the coefficients (r, k).
    rest : (k,) the squared norm of what is left of B.
    rows : the number of observations that the penalized part of x has to explain.
    offset, free, log_volume : the fit of the unpenalized part of x, (n, k), its dimension, and its term in the score.
    counts : (r,) the weight of each singular value in a trace, where it is not 1.
    doubts : warnings of the route itself.
    selection : the prior that was chosen from the data, if one was.
    """

    route: str
    s: Array
    C: Array
    rest: Array
    rows: float
    basis: Basis
    offset: Array | None = None
    free: int = 0
    log_volume: float = 0.0
    counts: Array | None = None
    doubts: tuple[str, ...] = ()
    selection: Selection | None = None

    @cached_property
    def unit(self) -> float:
        """The largest singular value."""
        return float(self.s.max(initial=0)) or 1.0

    @cached_property
    def spectrum(self) -> Spectrum:
        counts = np.ones(len(self.s)) if self.counts is None else self.counts
        return Spectrum(s=self.s / self.unit, energy=abs2(self.C).T, rest=self.rest, rows=self.rows, counts=counts)

    @property
    def has_kernel(self) -> bool:
        """Whether a covariance was chosen. It states the prior in full, so p is 0."""
        return self.selection is not None and self.selection.winner != POWER

    def choose(self, method: Method, size: Array) -> Choice:
        return choose(self.spectrum, method, self.unit, stated_noise2(size))

    def filter_factors(self, method: Method, choice: Choice) -> Array:
        """Return the (k, r) factors of the method's filter at the chosen parameters."""
        return method.filter.factors(self.spectrum.s, choice.lam[:, None], choice.p[:, None])

    def best_score(self, p: float | None) -> Array:
        """Return −2 log of each side's likelihood at the best lam, and the best p unless given. It ranks priors."""
        spectrum = self.spectrum
        live, score = spectrum.energy.sum(axis=1) > 0, np.log(np.where(self.rest > 0, self.rest, 1))
        if live.any():
            score[live] = _gml.fit(spectrum.select(live).binned(), 0.0 if self.has_kernel else p).score
        return self.rows * score + self.log_volume

    def solution(self, factors: Array) -> Array:
        """Return x for each right-hand side, given its (k, r) filter factors."""
        X = self.basis.expand((factors / self.s).T * self.C)
        return X if self.offset is None else X + self.offset
