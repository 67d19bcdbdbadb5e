"""The plain Markov chain: the model, its fit and its walk."""
