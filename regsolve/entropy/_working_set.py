"""A start for the likelihood's dual that spares most passes over the outcomes.

Newton's method needs dozens of steps on that dual, but only because of the few outcomes whose price u comes near the
pole of x = p/u. The sum over all others is nearly quadratic in the multipliers. So each round takes the outcomes of
lowest price as a working set, replaces the rest by their quadratic model, and solves that small problem. The rounds
converge as Newton's method does on a smooth function. The full problem still decides what is optimal.
"""

import operator
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from regsolve._types import Array, Matrix
from regsolve.entropy._dual import FIRST_CUTOFF, DualNewton
from regsolve.entropy._outcomes import Chunk, Outcomes, Sums
from regsolve.optimize._result import Status

#: With fewer outcomes than this, a pass over all of them costs no more than the rest of an iteration.
_MANY = 10_000
#: The working set holds the outcomes with a price under this, the prior's being 1.
_LOW_PRICE = 0.5
#: It takes at most the first share of a chunk, and about the second number of outcomes in all.
_LARGEST_SHARE, _LARGEST_SET = 0.03, 10_000
#: The quadratic model is taken with at least this cutoff, so that the working set's part can be subtracted from it.
_LEAST_CUTOFF = 1e-3
#: The rounds end when one has changed the prices by this much in their root mean square.
_CONVERGED, _MAX_ROUNDS = 2e-3, 10
#: The tolerance of the small problems, which is about the error that the last quadratic model leaves.
_RTOL = 1e-5


@dataclass(kw_only=True)
class _Surrogate(DualNewton):
    """The dual on a working set, with the sums `rest` of all other outcomes expanded about the multipliers `centre`."""

    rest: Sums
    centre: Array

    def _sums(self, lam: Array) -> Sums:
        own, rest, move = super()._sums(lam), self.rest, self.frozen + lam - self.centre
        change = rest.H @ move
        return Sums(
            total=own.total + rest.total + float((rest.moments - change / 2) @ move),
            moments=own.moments + rest.moments - change,
            spread=own.spread + rest.spread,
            H=own.H + rest.H,
        )

    def _is_suspicious(self) -> bool:
        """Return False, because a part of the outcomes cannot prove a conflict or a boundary for them all."""
        return False


@dataclass(frozen=True, kw_only=True)
class _Selection:
    """The outcomes of lowest price in a chunk, the lowest price of all, and the lowest of those that were left out."""

    chunk: Chunk
    lowest: float
    lowest_left: float


def approach(solver: DualNewton) -> None:
    """Move a solver from the prior to near the solution. If the rounds do not converge, it stays where it is."""
    outcomes, n = solver.outcomes, solver.outcomes.size
    if n < _MANY:
        return
    share = min(_LARGEST_SHARE, _LARGEST_SET / n)
    # The first model is that of the prior, and the first working set that of the Newton step from there.
    centre, sums, model_cutoff = solver.multipliers, solver.point.sums, solver.cutoff
    lam, cutoff, moves = centre + solver.direction(), FIRST_CUTOFF, [np.inf, np.inf]
    for number in range(_MAX_ROUNDS):
        selections = outcomes.map(_select, lam, share)
        working = Outcomes([_joined([selection.chunk for selection in selections])])
        if not working.size or solver.monitor.limit():
            return
        if number:
            lowest_left = min(selection.lowest_left for selection in selections)
            model_cutoff = float(np.clip(lowest_left, _LEAST_CUTOFF, FIRST_CUTOFF))
            centre, sums = lam, outcomes.sums(lam, False, model_cutoff)
        own = working.sums(centre, False, model_cutoff)
        surrogate = _Surrogate(
            outcomes=working,
            targets=solver.targets,
            equalities=solver.equalities,
            entropy=False,
            bounded=solver.bounded,
            monitor=solver.monitor.helper(_RTOL),
            rest=Sums(*map(operator.sub, sums, own)),
            centre=centre,
        )
        surrogate.start(solver.scale)
        # An outcome that has just joined may lie beyond the pole, and needs a cutoff of that size to come back.
        beyond = -min(selection.lowest for selection in selections)
        surrogate.move_to(lam, float(np.clip(beyond, cutoff, FIRST_CUTOFF)))
        if surrogate.run().status is not Status.optimal:
            return
        lam, cutoff = surrogate.multipliers, surrogate.cutoff
        moves.append(np.sqrt(abs((lam - centre) @ surrogate.rest.H @ (lam - centre))))
        if moves[-1] < _CONVERGED:
            solver.move_to(lam, cutoff)
            return
        if moves[-1] > max(moves[-3:-1]):
            return


def _select(chunk: Chunk, lam: Array, share: float) -> _Selection:
    prices, most = chunk.prices(lam), int(share * len(chunk.p)) + 1
    chosen, lowest_left = np.flatnonzero(prices < _LOW_PRICE), _LOW_PRICE
    if len(chosen) > most:
        order = chosen[np.argpartition(prices[chosen], most)]
        chosen, lowest_left = np.sort(order[:most]), prices[order[most]]
    return _Selection(chunk=chunk.subset(chosen), lowest=prices.min(), lowest_left=lowest_left)


def _joined(chunks: list[Chunk]) -> Chunk:
    def columns(blocks: list[Matrix]) -> Matrix:
        return sp.csc_array(sp.hstack(blocks)) if sp.issparse(blocks[0]) else np.ascontiguousarray(np.hstack(blocks))

    return Chunk(
        A=columns([chunk.A for chunk in chunks]),
        G=columns([chunk.G for chunk in chunks]),
        offset=0,
        first=0,
        targets=chunks[0].targets,
        p=np.concatenate([chunk.p for chunk in chunks]),
        lb=np.concatenate([chunk.lb for chunk in chunks]),
        ub=np.concatenate([chunk.ub for chunk in chunks]),
    )
