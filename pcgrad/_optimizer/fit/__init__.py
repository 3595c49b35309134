"""The fit of several outputs to data, with its regression."""
