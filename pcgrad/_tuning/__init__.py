"""The optimizer by name."""
