"""The plain Markov chain: the model, its fit and its sampling."""
