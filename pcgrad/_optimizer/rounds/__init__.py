"""The iteration: lay out a round of probes, judge the trial point, and resize the probes."""
