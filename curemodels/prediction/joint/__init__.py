"""Several fits to the same rows, joined into one `Fit` that the shared predictor serves."""
