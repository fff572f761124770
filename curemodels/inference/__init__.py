"""Predicted quantities and their uncertainty, for any estimator."""
