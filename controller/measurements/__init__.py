"""Measurements of the sensor. Each returns what it saw, and changes nothing else."""
