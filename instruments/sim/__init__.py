"""The simulated sensor."""
