"""The commands `score` and `compare`, and their pages."""
