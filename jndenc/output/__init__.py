"""The file that an encode ends in: its container, its other streams, and reading it back."""
