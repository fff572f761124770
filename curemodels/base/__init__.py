"""The public model and results classes, which call the layers below."""
