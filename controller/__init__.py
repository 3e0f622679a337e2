"""The closed loop, written against the `Instrument` protocol alone. Internal."""
