"""The experiments of Li, Lam and Peng, run again."""
