"""PCSPSA beside other optimizers of noisy functions. Run ``python -m benchmarks.optimizer``."""
