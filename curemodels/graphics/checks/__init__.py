"""Figures that check a fit: residuals, influence and the paths of tests."""
