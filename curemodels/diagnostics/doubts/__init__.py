"""Reasons to distrust a fit. Each check gives a list of doubts, which is usually empty."""
