"""The additive hazards mixture."""
