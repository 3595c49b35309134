"""What stays fixed during a run: the options, the coordinates, the feasible set and the data."""
