"""Convex optimization: KKT systems, quadratic programs, Newton, barrier and primal-dual methods. Private."""
