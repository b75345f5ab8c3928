"""Filters to pass to `solve` as ``filter=``, with their constants and a-priori error bounds."""

from regsolve.spectral._filters import Filter, IteratedTikhonov, Tikhonov, TruncatedSVD

__all__ = ["Filter", "IteratedTikhonov", "Tikhonov", "TruncatedSVD"]
