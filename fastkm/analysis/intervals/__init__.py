"""The sampling errors and the biases of estimates."""
