"""Choosing the smoothness prior by the GML score.

The score is a likelihood, so it can be compared between priors. The candidates are the family (A'A)^p and stationary
covariances on the grid: Matérn's of three smoothnesses and the Gaussian, each at several length scales.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from regsolve._storage import stored
from regsolve._types import Array
from regsolve.spectral import _gml
from regsolve.spectral._spectrum import Spectrum

POWER = "(A'A)^p"
#: White variance added to each covariance, which rounding would otherwise leave indefinite.
NUGGET = 1e-12
SMOOTHNESS = {"matern 1/2": 0.5, "matern 3/2": 1.5, "matern 5/2": 2.5, "gaussian": np.inf}
#: Length scales fall by this factor from twice the grid's side down to about one cell.
_LENGTH_STEP = 2.0
#: The search starts at the length scale with this index, a quarter of the side.
_FIRST_LENGTH = 3
#: A walk along the length scales ends once the log-likelihood has fallen by this much from its best.
_HOPELESS = 3.0


class Kernel(NamedTuple):
    """A stationary covariance with smoothness `nu` and a `length` in grid cells."""

    name: str
    nu: float
    length: float

    @classmethod
    def roughest(cls, extent: float) -> "Kernel":
        """Return the roughest kind of kernel, at the length where the search starts."""
        name = min(SMOOTHNESS, key=SMOOTHNESS.__getitem__)
        return cls(name=name, nu=SMOOTHNESS[name], length=2.0 * extent / _LENGTH_STEP**_FIRST_LENGTH)

    def __str__(self) -> str:
        return f"{self.name}, length {self.length:.3g}"

    def covariance(self, distance: Array) -> Array:
        if self.nu == np.inf:
            return np.exp(-0.5 * (distance / self.length) ** 2)
        r = np.sqrt(2 * self.nu) * distance / self.length
        polynomial = 1 if self.nu == 0.5 else 1 + r if self.nu == 1.5 else 1 + r + r * r / 3
        return polynomial * np.exp(-r)

    def amplitude(self, frequency2: Array, dimensions: int) -> Array:
        """Return the root of the spectral density, relative to that at frequency 0."""
        scaled = frequency2 * self.length**2
        if self.nu == np.inf:
            with np.errstate(under="ignore"):
                return np.sqrt(np.exp(-scaled / 2) + NUGGET)
        return (1 + scaled / (2 * self.nu)) ** -(self.nu / 2 + dimensions / 4)


@stored("selection")
@dataclass(frozen=True, kw_only=True)
class Selection:
    """The prior that the score chose, and a row for each one tried, best first.

    A row holds the name, the length scale, and twice the log-likelihood by which that prior is behind the winner.
    """

    winner: str
    table: tuple[tuple[str, float, float], ...] = ()

    def with_candidate(self, name: str, lead: float, *, wins: bool) -> "Selection":
        """Add a prior without a length scale whose score is better than the winner's by `lead`."""
        rows = [*self.table, (name, np.nan, -lead)]
        if wins:
            rows = [(prior, length, behind + lead) for prior, length, behind in rows]
        return Selection(winner=name if wins else self.winner, table=tuple(sorted(rows, key=lambda row: row[2])))


def best_kernel(
    plain: Spectrum, spectrum_under: Callable[[Kernel], Spectrum], extent: float
) -> tuple[Kernel | None, Selection]:
    """Return the best kernel, or None if (A'A)^p is better. Several right-hand sides share one prior."""
    if not plain.energy.any():
        return None, Selection(winner=POWER)
    return ranked(plain, kernel_scores(lambda kernel: kernel_score(plain, spectrum_under(kernel)), extent))


def kernel_score(plain: Spectrum, spectrum: Spectrum) -> float:
    """Return −2 log of the likelihood of the spectrum under a kernel, for the sides that have signal in `plain`."""
    return _total_score(plain, spectrum, 0.0)


def _total_score(plain: Spectrum, spectrum: Spectrum, p: float | None) -> float:
    live = plain.energy.sum(axis=1) > 0
    return float(plain.rows * _gml.fit(spectrum.select(live).binned(), p).score.sum())


def kernel_scores(score: Callable[[Kernel], float], extent: float) -> dict[Kernel, float]:
    """Score each family along the length scales, both ways from where the family before it was best."""
    scores: dict[Kernel, float] = {}
    lengths = 2.0 * extent / _LENGTH_STEP ** np.arange(np.log(2 * extent) // np.log(_LENGTH_STEP) + 1)
    start = min(_FIRST_LENGTH, len(lengths) - 1)
    for name, nu in SMOOTHNESS.items():
        own: dict[int, float] = {}
        for walk in (range(start, len(lengths)), range(start - 1, -1, -1)):
            for k in walk:
                kernel = Kernel(name=name, nu=nu, length=float(lengths[k]))
                scores[kernel] = own[k] = score(kernel)
                if own[k] > min(own.values()) + 2 * _HOPELESS:
                    break
        start = min(own, key=own.__getitem__)
    return scores


def ranked(plain: Spectrum, of_kernels: dict[Kernel, float]) -> tuple[Kernel | None, Selection]:
    """Rank the kernels and (A'A)^p. Return the best kernel, or None if (A'A)^p is better, and the table."""
    scores: dict[Kernel | None, float] = {None: _total_score(plain, plain, None)}
    scores.update(of_kernels.items())
    order = sorted(scores, key=scores.__getitem__)
    winner = order[0]
    names = [(POWER, np.nan) if kernel is None else (kernel.name, kernel.length) for kernel in order]
    table = tuple((*name, scores[kernel] - scores[winner]) for name, kernel in zip(names, order, strict=True))
    return winner, Selection(winner=str(winner or POWER), table=table)
