"""The text of a formula, its terms, and their values on clean columns."""
