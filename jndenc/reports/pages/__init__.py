"""Tables, charts and pictures of results."""
