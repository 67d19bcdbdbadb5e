"""The report of a turbine, or of several side by side."""
