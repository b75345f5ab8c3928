"""A tall [A B] is replaced by its triangular factor, which poses the same problem in a few rows."""

from dataclasses import replace

import numpy as np

from regsolve import _checks as checks
from regsolve._types import Array
from regsolve.inverse._problem import Model, Problem
from regsolve.inverse.noise._whitening import Whitening
from regsolve.inverse.operators._products import is_operator
from regsolve.linalg._tall import streamed_qr

#: [A B] is streamed when it is this many times taller than wide, and has at least so many entries.
_TALL_RATIO, _TALL_ENTRIES = 4, 500_000


def is_tall(model: Model, sides: int) -> bool:
    m, n = model.A.shape
    can_stream = not (model.whitening.couples_rows or is_operator(model.A))
    fits = (n + sides) ** 2 <= checks.MAX_DENSE_ENTRIES
    return can_stream and fits and sides <= n and m >= _TALL_RATIO * (n + sides) and m * n >= _TALL_ENTRIES


def triangular_problem(problem: Problem) -> Problem:
    """Reduce a tall problem, reading A a block of rows at a time."""
    model, scale = problem.model, problem.model.whitening.scale
    scale = None if scale is None else np.broadcast_to(scale, model.A.shape[0])
    model, B = from_triangle(model, streamed_qr(model.A, model.whitening.whiten(problem.B), scale), "tall")
    return replace(problem, model=model, B=B)


def from_triangle(model: Model, R: Array, reduction: str) -> tuple[Model, Array]:
    """Return the model and the right-hand sides that the factor R of the whitened [A B] stands for."""
    A, B = np.hsplit(R, [model.A.shape[1]])
    return replace(model, A=A, whitening=Whitening(is_stated=model.whitening.is_stated), reduction=reduction), B
