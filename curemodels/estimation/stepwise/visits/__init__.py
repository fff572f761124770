"""A step baseline for events that are only known to lie between visits."""
