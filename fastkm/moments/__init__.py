"""Conditional moments, and the coefficients made of them."""
