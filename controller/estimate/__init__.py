"""The one estimate of the sensor: its zero, gain, width, phase and delay. It does no I/O."""
