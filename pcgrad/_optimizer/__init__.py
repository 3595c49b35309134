"""The optimizer: a trust-region method on pilot-calibrated simultaneous perturbations."""
