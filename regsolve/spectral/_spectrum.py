"""What filters and rules know of a problem."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from regsolve._types import Array

#: Rules search a binned spectrum when it has more values than this. A bin is then under 1% wide.
BINS = 4096
#: A difference under this share is rounding: of counts from the rows, and between logarithms of singular values.
_ROUNDING = 1e-9


@dataclass(frozen=True, kw_only=True)
class Spectrum:
    """Singular values, and the energy of each of k right-hand sides along them.

    Attributes
    ----------
    s : (r,) positive singular values, in any order, in units in which the largest is about 1.
    energy : (k, r) squared coefficients |u'b|².
    rest : (k,) squared norm of the part of b along no singular vector. The model holds it to be pure noise.
    rows : the number of observations.
    counts : (r,) how many singular values each entry stands for: 1, the size of a bin, or a quadrature weight.
    """

    s: Array
    energy: Array
    rest: Array
    rows: float
    counts: Array

    @cached_property
    def spare_rows(self) -> float:
        """The number of observations that no singular vector accounts for."""
        spare = self.rows - self.counts.sum()
        return spare if spare > _ROUNDING * self.rows else 0.0

    def select(self, sides: Array | slice) -> "Spectrum":
        """Return the spectrum of some of the right-hand sides."""
        return replace(self, energy=self.energy[sides], rest=self.rest[sides])

    def binned(self) -> "Spectrum":
        """Return the spectrum with nearly equal singular values merged, if there are many."""
        if len(self.s) <= BINS:
            return self
        log_s = np.log(self.s)
        low, width = log_s.min(), max(np.ptp(log_s), _ROUNDING)
        bins = ((log_s - low) * ((BINS - 1) / width)).astype(np.intp)
        members = np.bincount(bins)
        used = members > 0
        s = np.exp(np.bincount(bins, log_s)[used] / members[used])
        energy = np.array([np.bincount(bins, side)[used] for side in self.energy])
        return replace(self, s=s, energy=energy, counts=np.bincount(bins, self.counts)[used])

    def residual2(self, damping: Array) -> Array:
        """Return ‖Ax − b‖² for each side, given one minus its filter factors."""
        return (damping * damping * self.energy).sum(axis=1) + self.rest

    def noise2(self, damping: Array) -> Array:
        """Return the noise variance: ‖Ax − b‖² over the degrees of freedom left to it, or 0 if there are none.

        At a minimum of the GML score this is the maximum-likelihood estimate.
        """
        freedom = self.spare_rows + damping @ self.counts
        return np.divide(self.residual2(damping), freedom, out=np.zeros_like(freedom), where=freedom > 0)
