"""Structured operators that `solve` and `lstsq` take in place of a matrix, and the adjoint test for any operator."""

from regsolve._storage import publish as _publish
from regsolve.inverse._operators import Convolution, Kronecker, adjoint_error

__all__ = ["Convolution", "Kronecker", "adjoint_error"]

_publish(globals())
