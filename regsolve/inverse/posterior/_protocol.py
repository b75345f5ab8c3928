"""What every posterior answers."""

from abc import ABC, abstractmethod

import numpy as np
from scipy.special import ndtri

from regsolve import _checks as checks
from regsolve._types import Array
from regsolve.inverse.routes._filtered import Filtered


class Posterior(ABC):
    """The distribution of x given each of k right-hand sides, in the caller's units. Nothing is computed until asked.

    `X` is the (n, k) estimate. Each kind is a `stored` dataclass, and gives the same answer on every call.
    """

    X: Array

    @abstractmethod
    def std(self) -> Array:
        """Return the (n, k) standard deviations."""

    def interval(self, level: float) -> tuple[Array, Array]:
        """Return the (n, k) ends of a band that holds each entry with that probability."""
        half_width = ndtri((1 + level) / 2) * self.std()
        return self.X - half_width, self.X + half_width

    def std_of(self, rows: Array) -> Array:
        """Return the standard deviations of rows @ X."""
        variances = [np.sum(rows @ self.covariance(side) * rows.conj(), axis=1).real for side in range(self.X.shape[1])]
        return np.sqrt(np.maximum(np.column_stack(variances), 0))

    @abstractmethod
    def covariance(self, side: int) -> Array:
        """Return the (n, n) covariance."""

    @abstractmethod
    def sample(self, side: int, count: int, rng: np.random.Generator) -> Array:
        """Return (count, n) draws."""

    @abstractmethod
    def resolution(self, side: int) -> Array:
        """Return the (n, n) matrix that takes the true x − center to its estimate from exact data."""

    @abstractmethod
    def score(self) -> Array:
        """Return −2 log of each side's marginal likelihood, with the level of the noise at its best.

        That is m log(b'C⁻¹b) + log det C for the whitened b and its covariance C, leaving out what depends on the
        number of rows m alone. It compares priors and matrices.
        """

    @abstractmethod
    def filtered(self, side: int) -> tuple[Filtered, int]:
        """Return the Gaussian fit that the diagnostics show for this side, and the side's index in it."""


def identity(n: int, what: str) -> Array:
    """Return the identity to form a covariance or resolution matrix from, unless that would be too large."""
    if n * n > checks.MAX_DENSE_ENTRIES:
        raise ValueError(f"the {what} matrix of {n} unknowns is too large to form; use std or sample")
    return np.eye(n)
