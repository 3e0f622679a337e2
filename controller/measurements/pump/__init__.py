"""Measure W0 and W by eFID, and choose the duty cycle and the pump voltage."""
