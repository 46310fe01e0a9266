"""The engine: an encode's plan, the stages that its frames pass, and the way to the encoder."""
