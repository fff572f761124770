"""Random intercepts: their estimates in `effects`, and errors by level in `clusters`."""
