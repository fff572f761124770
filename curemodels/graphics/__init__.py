"""Plots. The only user of matplotlib, which is imported when the first one is drawn."""
