"""Models with a named distribution."""
