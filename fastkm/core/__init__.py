"""The engine: axes, series, chains, runs and coefficients, for any variables."""
