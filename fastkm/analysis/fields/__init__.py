"""Analyses of the drift and the diffusion as fields over the state space."""
