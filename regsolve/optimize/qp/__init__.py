"""Linear and quadratic programs. Private."""
