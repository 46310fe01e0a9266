"""Read a source and its encode side by side, and run metrics over them."""
