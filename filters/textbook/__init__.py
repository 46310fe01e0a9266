"""Filters as the papers give them. They are for experiments, and save no bits."""
