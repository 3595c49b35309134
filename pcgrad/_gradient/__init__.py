"""Gradient estimation at one point: procedures that ask for pairs of calls and are told values."""
