"""The inner solve, from clean arrays to an estimate, and the loops around it. Private."""
