"""What is assumed of the noise in b. Private."""
