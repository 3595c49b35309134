"""The calibration core: the ladder, the scale search, the noise, the pilot and the pooled fit.

Start at `calibrator`, which runs the rest. The paper's part is in `formulas`.
"""
