"""Ill-conditioned least squares, linear inverse problems and convex optimization, with nothing to tune."""

from regsolve import filters, gallery
from regsolve._errors import RegsolveWarning
from regsolve.inverse._lstsq import LstsqResult, Nullspace, lstsq, nullspace
from regsolve.inverse._solution import Solution
from regsolve.inverse._solve import Factorization, factorize, solve
from regsolve.spectral._variance_components import GMLResult, gml

__version__ = "0.1.0"

__all__ = [
    "Factorization",
    "GMLResult",
    "LstsqResult",
    "Nullspace",
    "RegsolveWarning",
    "Solution",
    "factorize",
    "filters",
    "gallery",
    "gml",
    "lstsq",
    "nullspace",
    "solve",
]
