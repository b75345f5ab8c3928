"""regsolve as the back end of other libraries. Private."""
