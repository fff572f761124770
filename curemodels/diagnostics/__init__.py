"""Residuals, tests of fit, checks of follow-up, and comparisons between models."""
