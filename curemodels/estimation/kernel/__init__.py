"""Beran's estimator, the kernel mixture and the single index."""
