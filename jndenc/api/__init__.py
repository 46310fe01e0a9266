"""The entry points that encode or filter: `encode`, `Writer`, `filter_video` and the forecast."""
