"""The local method: a search for the scales, and then rounds of probes and moves."""
