"""Which route takes a problem with a sparse prior, and what none of them can take."""

import numpy as np

from regsolve.inverse._problem import Model, Problem, Progress
from regsolve.inverse.core._estimate import Estimate
from regsolve.inverse.core._sparse import matrix_estimate
from regsolve.inverse.priors._prior import SPARSE_KINDS
from regsolve.inverse.priors.sparse._features import line_of

#: The routes on a matrix hold a few copies of it, and take at most so many entries.
_MOST_ENTRIES = 2**26
#: An operator or a sparse matrix is made dense for them up to so many entries, and beyond only if nothing else serves.
_SMALL_OPERATOR = 2**22


def is_complex(problem: Problem) -> bool:
    return "c" in (np.dtype(problem.model.A.dtype).kind, problem.data.B.dtype.kind)


def fits_as_matrix(model: Model) -> bool:
    return model.A.shape[0] * model.A.shape[1] <= _MOST_ENTRIES


def sparse_estimate(problem: Problem, start: Estimate | None, progress: Progress) -> Estimate:
    """Solve under the sparse prior that the problem names."""
    order = problem.model.prior.sparse_order
    assert order is not None
    option = f"smoothing={SPARSE_KINDS[order]!r}"
    if is_complex(problem):
        raise TypeError(f"{option} needs a real x, but A, b or center is complex; add real=True if x is real")
    if not fits_as_matrix(problem.model) or (order and line_of(problem.model.prior.grid) is None):
        raise ValueError(f"{option} needs a matrix of at most {_MOST_ENTRIES} entries, and unknowns along one axis")
    return matrix_estimate(problem, start, progress)
