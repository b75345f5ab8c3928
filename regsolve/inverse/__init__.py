"""Linear inverse problems: the routes from A and b to the spectral form, and back to x. Private."""
