"""The sections of the manual's Speed page."""
