"""Ill-conditioned least squares, linear inverse problems and convex optimization, with nothing to tune."""

from regsolve import filters, gallery
from regsolve._errors import RegsolveWarning
from regsolve.inverse._lstsq import LstsqResult, Nullspace, lstsq, nullspace
from regsolve.inverse._solution import Solution
from regsolve.inverse._solve import Factorization, factorize, solve
from regsolve.io._mps import QuadraticProgram, read_mps
from regsolve.optimize._kkt import KKTResult, solve_kkt
from regsolve.optimize._monitor import Iterate
from regsolve.optimize._qp import solve_qp
from regsolve.optimize._result import Certificate, Result, Status
from regsolve.spectral._variance_components import GMLResult, gml

__version__ = "0.1.0"

__all__ = [
    "Certificate",
    "Factorization",
    "GMLResult",
    "Iterate",
    "KKTResult",
    "LstsqResult",
    "Nullspace",
    "QuadraticProgram",
    "RegsolveWarning",
    "Result",
    "Solution",
    "Status",
    "factorize",
    "filters",
    "gallery",
    "gml",
    "lstsq",
    "nullspace",
    "read_mps",
    "solve",
    "solve_kkt",
    "solve_qp",
]
