"""The estimators of first and second derivatives. Start at `run`, then `plan`."""
