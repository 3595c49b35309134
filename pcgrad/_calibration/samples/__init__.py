"""The lines through a point, the pairs of calls along them, and their running sums."""
