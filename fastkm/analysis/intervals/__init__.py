"""How far a result may be from the truth: sampling errors and biases."""
