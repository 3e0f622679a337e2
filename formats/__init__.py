"""Files of other systems. Internal."""
