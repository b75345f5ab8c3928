"""Outcomes in Dask arrays. Each pass is one task for each chunk, and only sums come back."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from regsolve import _checks as checks
from regsolve._types import Array
from regsolve.entropy._outcomes import Chunk, Outcomes


@dataclass(frozen=True)
class DaskOutcomes(Outcomes):
    """Its chunks are delayed. They are computed anew in each pass, unless the caller has persisted the arrays."""

    sizes: tuple[int, ...]

    @classmethod
    def of(cls, prior: Any, A: list[Any], G: list[Any], targets: Array, lb: Any, ub: Any) -> "DaskOutcomes":
        """Cut the data into chunks. A and G are lists of blocks of rows, and any of the arrays may be in memory."""
        import dask
        import dask.array as da

        n = prior.shape[0]
        chunks = next(part.chunks[-1] for part in (*A, *G, prior, lb, ub) if checks.is_dask(part))
        sizes = tuple(size for size in chunks if size)  # Filtering an array can leave a chunk empty.

        def pieces(part: Any) -> list[Any]:
            if np.ndim(part) == 0:
                return [part] * len(sizes)
            part = (
                part
                if checks.is_dask(part)
                else da.from_array(checks.numeric("a constraint", part), (-1,) * (part.ndim - 1) + (sizes,))
            )
            return list(part.rechunk((-1,) * (part.ndim - 1) + (sizes,)).to_delayed().ravel())

        starts, weights = np.cumsum([0, *sizes[:-1]]).tolist(), pieces(prior)
        total = sum(dask.compute(*map(dask.delayed(_checked_total, pure=True), weights, starts)))
        if total == 0:
            raise ValueError("prior is all zeros; at least one weight must be positive")
        rows = (zip(*map(pieces, blocks), strict=True) if blocks else [()] * len(sizes) for blocks in (A, G))
        lb, ub = (
            side if side is None or checks.is_dask(side) or np.ndim(side) == 0 else checks.bound(name, side, n, absent)
            for name, side, absent in (("lb", lb, -np.inf), ("ub", ub, np.inf))
        )
        parts = zip(*rows, starts, weights, pieces(lb), pieces(ub), strict=True)
        return cls([dask.delayed(Chunk.gathered, pure=True)(*part, targets, total) for part in parts], sizes)

    @property
    def size(self) -> int:
        return sum(self.sizes)

    def _delayed(self, function: Callable[..., Any], *arguments: Any) -> list[Any]:
        import dask

        task = dask.delayed(partial(_call, function, arguments))
        return [task(chunk) for chunk in self.chunks]

    def map(self, function: Callable[..., Any], *arguments: Any) -> list[Any]:
        import dask

        return list(dask.compute(*self._delayed(function, *arguments)))

    def transformed(self, function: Callable[..., Chunk], *arguments: Any) -> "DaskOutcomes":
        return DaskOutcomes(self._delayed(function, *arguments), self.sizes)

    def vector(self, function: Callable[..., Array], *arguments: Any) -> Any:
        import dask.array as da

        pieces = zip(self._delayed(function, *arguments), self.sizes, strict=True)
        return da.concatenate([da.from_delayed(piece, (size,), float) for piece, size in pieces])

    def zeros(self) -> Any:
        import dask.array as da

        return da.zeros(self.size, chunks=(self.sizes,))


def _call(function: Callable[..., Any], arguments: tuple[Any, ...], chunk: Chunk) -> Any:
    with np.errstate(all="ignore"):
        return function(chunk, *arguments)


def _checked_total(p: Array, first: int) -> float:
    checks.require_finite("prior", p, origin=(first,))
    if p.min(initial=0) < 0:
        raise ValueError(f"prior[{first + p.argmin()}] is negative ({p.min():g}); weights must be non-negative")
    return float(p.sum(dtype=float))
