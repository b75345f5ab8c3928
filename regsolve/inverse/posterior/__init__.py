"""Error bars: one protocol, and a file for each kind of posterior. Private."""
