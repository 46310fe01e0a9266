"""Quality metrics, and the comparison of rate–quality curves."""
