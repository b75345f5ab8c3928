"""Nonlinear and separable fits: loops of linearizations around the linear machinery."""
