"""The estimators of first and second derivatives. Start at `estimation`, which runs the rest."""
