"""Solvers of the Newton systems that the optimizers pose. Private."""
