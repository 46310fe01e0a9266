"""Choose the stages that can take effect, and run them on a stream of frames."""
