"""Likelihoods with a step baseline: the Cox mixture and promotion time."""
