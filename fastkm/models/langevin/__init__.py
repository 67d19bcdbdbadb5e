"""Langevin equations: the model, its compiled functions and its integration."""
