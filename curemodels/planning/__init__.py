"""Trials that are still to be run: their size, power and events."""
