"""The study of one turbine: its curves, climate, energy and checks."""
