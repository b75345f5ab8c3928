"""Smooth convex programs: functions, Newton, barrier, primal-dual and phase I. Private."""
