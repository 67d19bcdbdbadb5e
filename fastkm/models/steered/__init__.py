"""Steered and coupled chains: the models, their fits and their walk."""
