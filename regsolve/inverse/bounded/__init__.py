"""Regularized solutions under bounds and linear constraints. Private."""
