"""Conditional moments of increments, and the Kramers-Moyal coefficients made from them."""
