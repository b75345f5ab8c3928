"""What is assumed of x. Private."""
