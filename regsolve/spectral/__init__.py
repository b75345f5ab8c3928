"""Filters and parameter rules, given singular values and the coefficients of b. Private."""
