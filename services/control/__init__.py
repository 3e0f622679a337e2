"""The control socket: its requests, its two ends, and their keys."""
