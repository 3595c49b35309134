"""A search that goes call by call: for a `Tuner`, for busy workers, or against a clock."""
