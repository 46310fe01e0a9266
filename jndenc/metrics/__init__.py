"""Arrays in, numbers out: the visibility score, other metrics, and BD-rate."""
