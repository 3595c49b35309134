"""The search of the whole box, with its Gaussian processes."""
