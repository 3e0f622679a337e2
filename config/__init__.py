"""Settings, their loader and the shipped profiles. Internal."""
