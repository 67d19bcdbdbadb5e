"""Whether a turbine has changed between two periods."""
