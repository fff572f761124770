"""What a fit says of subjects and of populations."""
