"""One module for each public model class."""
