"""The reports of any table of series: its coefficients, its equation and sweeps."""
