"""What each parameter of a tuning run does, from a regression on its calls."""
