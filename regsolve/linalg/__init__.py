"""Factorizations: SVD routes, minimum norm, null spaces, Cholesky, LDL and equilibration. Private."""
