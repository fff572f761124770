"""Validation of predictions on rows with outcomes: scores and calibration."""
