"""The engine: a plan for an encode, the schedule of its lookahead, its run, and its pieces."""
