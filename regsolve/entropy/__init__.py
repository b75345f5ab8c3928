"""Kullback-Leibler minimization. Private."""
