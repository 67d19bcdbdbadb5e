"""Checks that a model behaves like its data, and the data like a Markov diffusion."""
