"""The steps from an oscilloscope's file to a trace."""
