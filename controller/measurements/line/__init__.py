"""Sweep the resonance, and fit the line's centre, phase and slope."""
