"""Sparse regression, as in SINDy, from binned moments to a Langevin equation."""
