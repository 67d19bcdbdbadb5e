"""Langevin equations: the model, its functions and its walk."""
