"""Several fits that answer as one: competing causes, and averages of rivals."""
