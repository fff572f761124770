"""Checks of effects that change with time."""
