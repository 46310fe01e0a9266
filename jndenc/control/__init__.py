"""The three ways to reach a quality: in one pass, by a search, and in rungs."""
