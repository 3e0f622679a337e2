"""What implements the `Instrument` protocol. Internal."""
