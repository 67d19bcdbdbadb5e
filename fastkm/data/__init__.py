"""Measured data and the bins laid over them."""
