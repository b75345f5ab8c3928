"""Filters to pass to `solve` as ``filter=``, with their constants and a-priori error bounds."""

from regsolve._storage import publish as _publish
from regsolve.spectral._filters import Filter, IteratedTikhonov, Tikhonov, TruncatedSVD

__all__ = ["Filter", "IteratedTikhonov", "Tikhonov", "TruncatedSVD"]

_publish(globals())
