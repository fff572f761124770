"""Frames and columns as people have them."""
