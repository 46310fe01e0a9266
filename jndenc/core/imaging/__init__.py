"""Transforms and filters on planes of pixels, which models and stages share."""
