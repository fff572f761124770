"""Curves that join one fit for each cause of failure."""
