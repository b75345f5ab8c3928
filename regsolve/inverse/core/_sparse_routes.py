"""Which route takes a problem with a sparse prior, and what neither can take.

The routes on a matrix give error bars and say where the features are, so they come first. The iteration takes images
and volumes, and what is too large for them.
"""

import math

import numpy as np

from regsolve.inverse._problem import Model, Problem, Progress
from regsolve.inverse.core._estimate import Estimate
from regsolve.inverse.core._sparse import matrix_estimate
from regsolve.inverse.core._sparse_iterative import iterative_estimate
from regsolve.inverse.priors._prior import SPARSE_KINDS
from regsolve.inverse.priors.sparse._features import line_of

#: The routes on a matrix hold a few copies of it, and take at most so many entries.
_MOST_ENTRIES = 2**26
#: An operator or a sparse matrix is made dense for them up to so many entries, and beyond only if nothing else serves.
_SMALL_OPERATOR = 2**22


def is_complex(problem: Problem) -> bool:
    return "c" in (np.dtype(problem.model.A.dtype).kind, problem.data.B.dtype.kind)


def fits_as_matrix(model: Model) -> bool:
    return math.prod(model.A.shape) <= _MOST_ENTRIES


def sparse_estimate(problem: Problem, start: Estimate | None, progress: Progress) -> Estimate:
    """Solve under the sparse prior that the problem names."""
    model, order, grid = problem.model, problem.model.prior.sparse_order, problem.model.prior.grid
    assert order is not None
    option, is_line = f"smoothing={SPARSE_KINDS[order]!r}", order == 0 or line_of(grid) is not None
    if is_complex(problem):
        raise TypeError(f"{option} needs a real x, but A, b or center is complex; add real=True if x is real")
    if order and grid.axes is None:
        raise ValueError(
            f"{option} takes differences along the axes of a grid, but the points of grid are scattered; "
            "give points that fill a grid in C order, or use penalty=1"
        )
    if order == 2 and not is_line:
        raise ValueError(
            f"{option} needs unknowns along one axis, but the grid is {grid.shape}; use 'steps' or penalty=2"
        )

    obstacle = _obstacle_to_iterating(problem)
    is_small = isinstance(model.A, np.ndarray) or math.prod(model.A.shape) <= _SMALL_OPERATOR
    if is_line and fits_as_matrix(model) and (is_small or obstacle):
        return matrix_estimate(problem, start, progress)
    if obstacle:
        where = f"on the grid {grid.shape}"
        if is_line:
            where = f"for an A of shape {model.A.shape}, which is past the limit of {_MOST_ENTRIES} entries,"
        raise ValueError(f"{option} {where} is solved by iteration, which cannot take {obstacle}")
    return iterative_estimate(problem, start, progress)


def _obstacle_to_iterating(problem: Problem) -> str:
    """Name what the iteration cannot honour, with a remedy. The text is empty if there is nothing."""
    prior = problem.model.prior
    if prior.sparse_order == 2:
        return "corners; use fewer unknowns, or penalty=2"
    if problem.model.exact:
        return "svd='full'; drop it"
    if problem.region is not None and len(problem.region.d):
        return "constraints other than bounds; drop them, or use a Gaussian prior"
    if prior.sparse_order and prior.grid.points is not None:
        steps = [np.diff(axis) for axis in prior.grid.axes or ()]
        if not all(np.all(step > 0) or np.all(step < 0) for step in steps):
            return "a grid whose coordinates are out of order; sort the unknowns along each axis"
    return ""
