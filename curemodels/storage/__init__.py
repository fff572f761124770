"""The file format: its schema, its archive and its migrations."""
